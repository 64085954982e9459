"""One real cluster for all these tests: a scheduler and two worker processes on loopback.

It stops after the last of them, since even idle processes of Dask take CPU time. It shares one core with its client,
while the tests that start clusters of their own use every core.
"""

from contextlib import ExitStack

import pytest

from tests.cluster.support import eventually, hurry, leftovers, make_frame
from tests.support import on_one_core


@pytest.fixture(scope="package")
def processes():
    pytest.importorskip("distributed")
    from stratdsl.runtime.cluster.processes import Processes

    with ExitStack() as stack:
        with on_one_core():
            started = stack.enter_context(Processes(2))
        yield started


@pytest.fixture(scope="package")
def connection(processes):
    from distributed import Client

    with on_one_core():
        client = Client(processes.address, set_as_default=False)
    with client:
        hurry(client)
        yield client


@pytest.fixture
def client(connection, processes, one_core):
    """Whatever a test does, the client must stay open, and nothing of the fit stay on the cluster."""
    while sum(worker.poll() is None for worker in processes.workers) < 2:
        processes.add_workers(1)
        hurry(connection)
    yield connection
    assert connection.status == "running"
    eventually(lambda: not leftovers(connection))


@pytest.fixture(scope="session")
def frame():
    return make_frame()


@pytest.fixture(scope="session")
def files(frame, tmp_path_factory):
    """The frame in three files of unequal length, and a fourth with no rows."""
    folder = tmp_path_factory.mktemp("parts")
    for number, rows in enumerate([slice(0, 300), slice(0, 0), slice(300, 302), slice(302, None)]):
        frame[rows].to_csv(folder / f"part{number}.csv", index=False)
    return str(folder / "part*.csv")
