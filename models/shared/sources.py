"""Other people's data: where each file is pinned, and how a checked copy gets into a folder."""

import hashlib
import http.client
import tempfile
import urllib.request
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

HOST = "https://raw.githubusercontent.com"
_CURE = "or put the published file in a folder and name it with --data-dir"


class SourceError(Exception):
    """A file could not be had, or is not the published one."""


@dataclass(frozen=True)
class Source:
    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def url(self) -> str:
        return f"{HOST}/{self.repository}/{self.commit}/{self.path}"

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256

    def check(self, folder: Path) -> None:
        """The folder must hold this file, byte for byte."""
        path = folder / self.name
        if not path.is_file():
            raise SourceError(f"{path} is missing; it is published at {self.url}")
        if not self.matches(path.read_bytes()):
            raise SourceError(f"{path} has the wrong checksum; replace it with {self.url}")

    def download(self, folder: Path) -> None:
        """A good copy is kept. The file takes its name only once it is complete and checked."""
        path = folder / self.name
        if path.is_file() and self.matches(path.read_bytes()):
            return
        try:
            with urllib.request.urlopen(self.url, timeout=60) as response:
                content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise SourceError(f"could not download {self.url} ({error}); try again, {_CURE}") from error
        if not self.matches(content):
            raise SourceError(f"the download from {self.url} has the wrong checksum; try again, {_CURE}")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            partial = Path(scratch, self.name)
            partial.write_bytes(content)
            partial.replace(path)


def _strat_models(name: str, sha256: str) -> Source:
    return Source("cvxgrp/strat_models", "b16d1e34401d95ecd6d2702fa4401e16ee56bb21", f"examples/data/{name}", sha256)


SECTORS = _strat_models("sectors_data.csv", "a4679f3d5e953a08d7d18a9e95964f8b31e85a8099923f6668ccc71dd1eff379")
SPY = _strat_models("SPY.csv", "526900de8ddbc5cb1c8812a4206d3c581ea96b762816b74cf1f51b400bcfef0a")
TEMPERATURES = _strat_models("temperature_data.csv", "a88e67edbf5f31beb9662eb5f728b80f323c8c86785ff42ed051973d81ab3f24")
CARDIO = _strat_models("cardio_train.csv", "21a705d23381b0dfd6a6416da701b490744f1fc3b47e9ff3db3968c420ffa10c")
MONTREAL = Source(
    "McGill-MMA-EnterpriseAnalytics/Cloud-Computations",
    "0cc97dd384e62b2f151f661eee8e4e60f3a3acc3",
    "montreal.csv",
    "c970b82b9a895e26418e30cfcb23621ee2040958108a7eb03f2dff9d533e12f8",
)
HOUSES = Source(
    "camara94/coursera-tensorflow-js",
    "251fc5f5cc68f392b215681285a24e708ca6552d",
    "data/kc_house_data.csv",
    "d0875baa0251b21d4bdc9d2ae940a4fe0bb6009824f23dd0e2a5b2bf04557b7e",
)
SENATE = Source(
    "MEDSL/constituency-returns",
    "6872d271f439186161d093183e611c0e8eecd75f",
    "1976-2016-senate.csv",
    "22522956999961ab217537aeb56900092283d93977227cb0addee7f7f09279ad",
)
NEIGHBORS = Source(
    "ubikuity/List-of-neighboring-states-for-each-US-state",
    "8c5b2a75e2300c00860ef508f4b894e396b4b49b",
    "neighbors-states.csv",
    "8e4b2a1581f1ff582ec4bad18b69a7cbc1bfdfe669b2c5c6118379ef5541420c",
)
