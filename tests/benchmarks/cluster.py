"""A cluster of two workers on this machine against two threads: `python -m tests.benchmarks.cluster`.

The model is a Gaussian of 9 columns on a square grid, with 1.2 rows a stratum in four CSV files.
"""

import contextlib
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from stratdsl.compiler.building import Compiled
from stratdsl.compiler.program import Program
from stratdsl.language.diagnostics import Document
from stratdsl.runtime.cluster.processes import Processes
from stratdsl.solvers.solve import Settings
from stratdsl.workflows import solving
from stratdsl.workflows.request import Request, read

SIDES = (32, 100, 316)
WORKERS, COLUMNS = 2, 9
ENTRIES = COLUMNS * (COLUMNS + 1) // 2
MODEL = """
strata a = integers(a, 1, {side})
strata b = integers(b, 1, {side})
graph path(a, weight = 30) * path(b, weight = 30)
loss gaussian(y1 .. y9)
"""


def write_files(folder: Path, side: int) -> str:
    random, count = np.random.default_rng(0), int(0.3 * side**2)
    for part in range(4):
        a, b = random.integers(1, side + 1, (2, count))
        values = random.normal(size=(count, COLUMNS)) * (1 + a / side)[:, None]
        values[:, 1:] += values[:, :1] * (b / side)[:, None]
        frame = pd.DataFrame(values, columns=[f"y{j + 1}" for j in range(COLUMNS)]).assign(a=a, b=b)
        frame.to_csv(folder / f"{side}-{part}.csv", index=False, float_format="%.5f")
    return str(folder / f"{side}-*.csv")


@contextlib.contextmanager
def compiled(side: int, files: str, scheduler: str | None) -> Iterator[Compiled]:
    program = Program.of(Document(MODEL.format(side=side)))
    with read(program, Request(files, threads=WORKERS, scheduler=scheduler)) as (compiler, plan):
        yield compiler.compile(plan)


@contextlib.contextmanager
def resident(pids: list[int]) -> Iterator[list[int]]:
    """The largest of these processes' resident memory, sampled every 10 ms."""
    processes, samples, stop = [psutil.Process(pid) for pid in pids], [], threading.Event()

    def watch() -> None:
        while not samples or not stop.wait(0.01):
            samples.append(max(process.memory_info().rss for process in processes))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()


def client_memory(own: Compiled) -> tuple[int, int]:
    """What the client has allocated in a short solve, at the first report and at most. Tracing would spoil a timing."""
    heard = []
    tracemalloc.start()
    try:
        settings = Settings(max_iterations=3)
        own.statistics.solve(own.problem, settings, watcher=lambda _: heard.append(tracemalloc.get_traced_memory()[0]))
        return heard[0], tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def on_cluster(side: int, files: str) -> tuple[float, list[tuple[str, str]]]:
    """On new processes, so that no size inherits another's heap."""
    with (
        Processes(WORKERS) as cluster,
        resident([worker.pid for worker in cluster.workers]) as sizes,
        compiled(side, files, cluster.address) as own,
    ):
        seconds, iterations = timed(own)
        peak, sent = max(sizes), np.diff(own.statistics.sent, prepend=0)
        during, most = client_memory(own)
    formula = 2 * side**2 * ENTRIES * 4 * (1 - 1 / WORKERS)
    return seconds, [
        ("peak memory a worker (idle)", f"{peak / 1e6:,.0f} MB ({sizes[0] / 1e6:.0f})"),
        ("client's memory for the solve (with the result)", f"{during / 1e6:.1f} MB ({most / 1e6:.1f})"),
        ("bytes a plain iteration (formula)", f"{sent.min():,} ({formula:,.0f})"),
        (f"bytes an iteration, mean of all {iterations}", f"{sent.mean():,.0f}"),
    ]


def timed(own: Compiled) -> tuple[float, int]:
    started = time.perf_counter()
    solution = solving.solve(own)
    assert solution.status == "optimal"
    return time.perf_counter() - started, solution.iterations


def rows() -> list[tuple[str, str]]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for side in SIDES:
            files = write_files(Path(folder), side)
            seconds, figures = on_cluster(side, files)
            with compiled(side, files, None) as own:
                figures.append(("solve time over local", f"{seconds / timed(own)[0]:.1f}"))
            found += [(f"cluster, {side**2:,} strata: {what}", figure) for what, figure in figures]
    return found


if __name__ == "__main__":
    for what, figure in rows():
        print(f"{what:<76}{figure}")
