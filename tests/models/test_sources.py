"""Getting published files: from a server on loopback, and from a folder."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from models.senate import run as senate
from models.shared import sources
from models.shared.sources import Source, SourceError
from models.shared.study import Study, run

CONTENT = b"a,b\n1,2\n"
SOURCE = Source("owner/name", "c0ffee", "data/table.csv", hashlib.sha256(CONTENT).hexdigest())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if (content := self.server.files.get(sources.HOST + self.path)) is None:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Length", str(len(content) + self.server.withheld))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(sources, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        server.files, server.requests, server.withheld = {SOURCE.url: CONTENT}, [], 0
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_a_file_is_downloaded_once_from_its_pinned_path(server, tmp_path):
    for _ in range(2):
        folder = Study(tmp_path, tmp_path).folder(SOURCE)
    assert server.requests == ["/owner/name/c0ffee/data/table.csv"]
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"table.csv": CONTENT}


def test_a_damaged_download_is_replaced(tmp_path):
    (tmp_path / "table.csv").write_bytes(CONTENT[:3])
    SOURCE.download(tmp_path)
    assert (tmp_path / "table.csv").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("content", "withheld", "message"),
    [(b"other", 0, "wrong checksum"), (None, 0, "404"), (CONTENT[:3], 5, "could not download")],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, content, withheld, message):
    server.files[SOURCE.url], server.withheld = content, withheld
    with pytest.raises(SourceError, match=f"{message}.*--data-dir"):
        SOURCE.download(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_named_folder_is_used_as_it_is(server, tmp_path):
    (tmp_path / "table.csv").write_bytes(CONTENT)
    assert Study(tmp_path, tmp_path, data_dir=tmp_path).folder(SOURCE) == tmp_path
    assert not server.requests


@pytest.mark.parametrize(("content", "message"), [(None, "is missing"), (b"other", "has the wrong checksum")])
def test_a_bad_folder_is_an_error_and_is_left_alone(server, tmp_path, capsys, content, message):
    path = tmp_path / sources.SENATE.name
    if content:
        path.write_bytes(content)
    with pytest.raises(SystemExit, match=r"^2$"):
        run(senate.__file__, senate.main, ["--data-dir", str(tmp_path), "--out", str(tmp_path)])
    assert f"error: {path} {message}" in capsys.readouterr().err
    assert not server.requests
    assert [own.read_bytes() for own in tmp_path.iterdir()] == ([content] if content else [])


def test_an_example_runs_from_its_downloads(server, shared, examples, tmp_path, capsys):
    for source in (sources.SENATE, sources.NEIGHBORS):
        server.files[source.url] = (shared / "data" / "raw" / source.name).read_bytes()
    (tmp_path / "senate.strat").write_text((examples / "senate" / "senate.strat").read_text())
    run(str(tmp_path / "run.py"), senate.main, ["--threads", "1", "--tune"])
    assert len(server.requests) == 2
    printed = capsys.readouterr()
    assert "senate.strat: w_state = " in printed.err
    assert "| common | 0.696 |" in printed.out
