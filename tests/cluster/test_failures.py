"""Mistakes, interruptions and deaths."""

import _thread
import gc
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import types
from functools import partial

import pytest

import stratdsl
from stratdsl import StratError, StratWarning
from stratdsl.cli import main
from stratdsl.data.readers import Partition, Source
from stratdsl.parallel.communicator import Abandoned
from tests.cluster.support import GAUSSIAN, TUNED, assert_same_optimum, die_once, eventually, leftovers

distributed = pytest.importorskip("distributed")


def with_mishap(what, marker="", text=GAUSSIAN):
    return stratdsl.parse(f'{text}regularize mishap("{what}", "{marker}")')


def message(solve, *arguments, **options):
    with pytest.raises(StratError) as caught:
        solve(*arguments, **options)
    return str(caught.value)


def test_a_bad_cell_is_reported_as_it_is_here_and_logs_nothing(client, processes, frame, tmp_path, caplog):
    for number in range(3):
        frame.astype({"x": object}).assign(x=lambda rows, n=number: rows.x.mask(rows.t == 50 * n - 1, "oops")).to_csv(
            tmp_path / f"{number}.csv", index=False
        )
    solve, before = partial(stratdsl.parse(GAUSSIAN).solve, tmp_path / "*.csv"), processes.log()
    assert message(solve, scheduler=client) == message(solve)
    assert "1.csv, line 51" in message(solve)
    assert "oops" not in processes.log().removeprefix(before) + caplog.text


def test_one_ranks_refusal_stops_them_all(client, processes, frame, tmp_path):
    model = with_mishap("refuse", tmp_path / "marker")
    assert message(model.solve, frame, scheduler=client) == "this prox will not do"
    assert "will not do" not in processes.log()


def test_a_bug_in_a_term_keeps_its_type_and_shows_where_it_was(client, frame):
    with pytest.raises(ZeroDivisionError, match="a bug in the prox") as caught:
        with_mishap("crash").solve(frame, scheduler=client)
    assert "_go_wrong" in caught.value.__notes__[0]


def test_a_file_that_the_workers_cannot_see(client, frame, tmp_path, monkeypatch):
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    partitions = Source.partitions
    monkeypatch.setattr(Source, "partitions", lambda source: (partitions(source), path.unlink())[0])
    assert f"a worker cannot find {path}" in message(stratdsl.parse(GAUSSIAN).solve, path, scheduler=client)


def test_a_term_from_a_module_that_the_workers_lack(client, frame, monkeypatch):
    monkeypatch.setitem(sys.modules, "only_here", module := types.ModuleType("only_here"))
    source = "from tests.cluster.support import *\n@register('only_here')\nclass Own(Mishap): pass"
    exec(source, vars(module))
    model = stratdsl.parse(GAUSSIAN + 'regularize only_here("nothing")')
    assert "a worker cannot import `only_here`" in message(model.solve, frame, scheduler=client)


def test_ctrl_c_stops_the_ranks(client, frame, tmp_path, caplog, request):
    # A process started in the background inherits an ignored SIGINT.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))

    def interrupt():
        eventually((tmp_path / "marker").exists)
        _thread.interrupt_main()

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        with_mishap("dawdle", tmp_path / "marker", GAUSSIAN + "coupling l1()\n").solve(
            frame, scheduler=client, tol=1e-300, max_iterations=10**6
        )
    eventually(lambda: not leftovers(client))
    assert caught.traceback  # which keeps the solve's futures alive, as a notebook does
    del caught
    gc.collect()
    assert not caplog.text


def test_tries_are_bounded(client, frame, monkeypatch):
    def fail(*arguments):
        raise Abandoned("no luck")

    monkeypatch.setattr("stratdsl.runtime.cluster.solving.solve", fail)
    assert "failed 4 times at the same step (no luck)" in message(
        stratdsl.parse(GAUSSIAN).solve, frame, scheduler=client
    )


def test_a_worker_with_another_version(client, frame):
    def claim(version):
        import stratdsl

        stratdsl.__version__ = version

    worker = min(client.nthreads())
    client.run(claim, "0.0.1", workers=[worker])
    try:
        text = message(stratdsl.parse(GAUSSIAN).solve, frame, scheduler=client)
    finally:
        client.run(claim, stratdsl.__version__)
    assert text.startswith(f"the worker at {worker} has stratdsl 0.0.1; install version {stratdsl.__version__}")


@pytest.mark.parametrize("source", ["files", "frame"])
def test_a_worker_killed_in_mid_solve_costs_only_time(client, source, request, tmp_path):
    model, data = with_mishap("die", tmp_path / "marker"), request.getfixturevalue(source)
    with pytest.warns(StratWarning, match="the cluster lost 1 worker"):
        fit = model.solve(data, scheduler=client)
    assert len(client.nthreads()) == 1
    assert_same_optimum(fit, model.solve(data))


@pytest.mark.filterwarnings("ignore:the best")
def test_a_worker_killed_in_a_trial(client, files, tmp_path):
    model = with_mishap("die", tmp_path / "marker", TUNED)
    with pytest.warns(StratWarning, match="the cluster lost 1 worker"):
        fit = model.tune(files, trials=3, scheduler=client)
    assert_same_optimum(fit, model.tune(files, trials=3))


def test_a_worker_killed_in_mid_read(client, files, tmp_path, monkeypatch):
    class Deadly(Partition):
        def read(self, columns):
            die_once(tmp_path / "marker")
            return Partition.read(self, columns)

    local, partitions = stratdsl.parse(GAUSSIAN).solve(files), Source.partitions
    monkeypatch.setattr(Source, "partitions", lambda source: [Deadly(**vars(own)) for own in partitions(source)])
    with pytest.warns(StratWarning, match="the cluster lost 1 worker"):
        assert_same_optimum(stratdsl.parse(GAUSSIAN).solve(files, scheduler=client), local)


def test_a_worker_that_dies_just_before_rows_are_sent(client, frame, monkeypatch):
    from stratdsl.runtime.cluster.workers import Workers

    pids, scatter = client.run(os.getpid), Workers.scatter

    def die_first(workers, worker, message):
        if pids:
            os.kill(pids[worker], signal.SIGKILL)
            pids.clear()
            eventually(lambda: worker not in client.nthreads())
        return scatter(workers, worker, message)

    monkeypatch.setattr(Workers, "scatter", die_first)
    with pytest.warns(StratWarning, match="the cluster lost 1 worker"):
        fit = stratdsl.parse(GAUSSIAN).solve(frame, scheduler=client)
    assert_same_optimum(fit, stratdsl.parse(GAUSSIAN).solve(frame))


def test_rows_wait_for_a_paused_worker(client, frame, monkeypatch):
    def put(status):
        client.run(lambda dask_worker: setattr(dask_worker, "status", distributed.Status[status]))

    scatter, tries = client.scatter, []

    async def impatient(*arguments, **options):
        tries.append(None)
        if len(tries) == 2:
            threading.Thread(target=put, args=("running",)).start()
        return await scatter(*arguments, **options, timeout=0.01)

    monkeypatch.setattr(client, "scatter", impatient)
    put("paused")
    try:
        eventually(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)))
        fit = stratdsl.parse(GAUSSIAN).solve(frame, scheduler=client)
    finally:
        put("running")
    assert len(tries) >= 2
    assert not fit.warnings


@pytest.mark.skipif(not shutil.which("openssl"), reason="it makes the certificates")
def test_a_configuration_that_requires_encryption(frame, tmp_path):
    import dask

    from stratdsl.runtime.cluster.processes import Processes

    def configured(name, roles=("scheduler", "worker", "client")):
        own = {"cert": str(tmp_path / f"{name}.pem"), "key": str(tmp_path / f"{name}.key")}
        settings = {f"distributed.comm.tls.{role}.{key}": path for role in roles for key, path in own.items()}
        required = {"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": own["cert"]}
        return dask.config.set(settings | required)

    for name in ("good", "other"):
        command = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
        subprocess.run(command.split(), check=True, capture_output=True, cwd=tmp_path)
    solve = partial(stratdsl.parse(GAUSSIAN).solve, frame)
    with configured("good", ["client"]):
        assert "a local cluster needs certificates" in message(solve, scheduler="local")
    with configured("good"), Processes(2) as own:
        place = own.address.removeprefix("tls://")
        assert_same_optimum(solve(scheduler=place), solve())
        assert "requires encryption" in message(solve, scheduler=f"tcp://{place}")
        with configured("other"):
            assert "is not trusted" in message(solve, scheduler=own.address)
        with configured("absent"):
            assert "cannot load the certificates" in message(solve, scheduler=own.address)
    assert "needs certificates; set `ca-file`" in message(solve, scheduler=own.address)


@pytest.mark.parametrize("scheduler", ["", "locale", "127.0.0.1", "127.0.0.1:99999", "http://127.0.0.1:1", 8786])
def test_a_malformed_address(frame, scheduler):
    assert "is not a scheduler; give an address" in message(stratdsl.parse(GAUSSIAN).solve, frame, scheduler=scheduler)


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler(files, tmp_path, capfd, monkeypatch, listening):
    monkeypatch.setattr("stratdsl.runtime.cluster.connection.CONNECT_SECONDS", 0.3)
    (tmp_path / "model.strat").write_text(GAUSSIAN)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        assert main(["solve", str(tmp_path / "model.strat"), "--data", files, "--scheduler", address]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith(f"error: no Dask scheduler answers at {address}; check the address")


def test_a_workers_address(client, frame):
    assert "a worker or a nanny does" in message(
        stratdsl.parse(GAUSSIAN).solve, frame, scheduler=min(client.nthreads())
    )


def test_no_workers_then_no_scheduler_then_a_closed_client(frame, monkeypatch):
    from stratdsl.runtime.cluster import open_cluster
    from stratdsl.runtime.cluster.connection import dial
    from stratdsl.runtime.cluster.processes import Processes

    monkeypatch.setattr("stratdsl.runtime.cluster.workers.FIRST_WORKER_SECONDS", 0.2)
    monkeypatch.setattr("stratdsl.runtime.cluster.workers.REPLACEMENT_SECONDS", 0.2)
    solve = partial(stratdsl.parse(GAUSSIAN).solve, frame)
    with Processes(1) as own, dial(own.address) as client, open_cluster(client) as cluster:
        own.workers[0].kill()
        eventually(lambda: not client.nthreads())
        assert "has lost all its workers" in message(cluster.workers.retry, list)
        assert f"{own.address} has no workers" in message(solve, scheduler=client)
        own.scheduler.kill()
        own.scheduler.wait()
        assert "lost the connection to the scheduler" in message(cluster.workers.retry, list)
    assert "client is closed" in message(solve, scheduler=client)


def test_without_the_extra(frame, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in message(stratdsl.parse(GAUSSIAN).solve, frame, scheduler="local")


def test_workers_that_cannot_reach_each_other_are_named(client, frame):
    def cut(broken):
        from distributed.comm import connect

        from stratdsl.runtime.cluster import workers

        async def refuse(*arguments, **options):
            raise OSError("timed out")

        workers.connect = refuse if broken else connect

    first, second = sorted(client.nthreads())
    client.run(cut, True, workers=[second])
    try:
        said = message(stratdsl.parse(GAUSSIAN).solve, frame, scheduler=client)
    finally:
        client.run(cut, False)
    assert said.startswith(f"the worker at {second} cannot reach {first};")
