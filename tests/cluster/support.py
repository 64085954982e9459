"""Data, models and probes for the cluster's tests. The workers can import this module."""

import gc
import os
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stratdsl.extend import Regularizer, register

GRID = """
strata a = integers(a, 0, 5)
strata b = integers(b, 0, 3)
graph path(a, weight = 3) * cycle(b, weight = 2)
"""
GAUSSIAN = GRID + "loss gaussian([x, y, z])\n"
TUNED = "param w = 1 in 0.01 .. 100\nsplit random(0.7, 0.3)\n" + GAUSSIAN.replace("weight = 3", "weight = w")


def make_frame(rows=900):
    random = np.random.default_rng(0)
    a, b = random.integers(0, 6, rows), random.integers(0, 4, rows)
    x, z = random.normal(size=(2, rows)) * (1 + a / 5)
    y = x * (b - 1) / 2 + random.normal(size=rows)
    labels = {"yes": (y + random.normal(size=rows) > 0) * 1, "kind": random.choice(list("pqr"), rows)}
    return pd.DataFrame(
        {"t": np.arange(rows), "a": a, "b": b, "x": x, "y": y, "z": z, "n": random.poisson(1 + a)} | labels
    )


def assert_same_optimum(fit, local):
    assert fit.status == local.status == "optimal"
    assert fit.objective == pytest.approx(local.objective, abs=2e-6 * local._record.scale)
    np.testing.assert_array_equal(fit.rows, local.rows)
    np.testing.assert_allclose(fit.theta, local.theta, atol=0.02 * np.abs(local.theta).max())
    assert list(fit.scores) == list(local.scores)
    for split, scores in local.scores.items():
        assert fit.scores[split] == pytest.approx(scores, rel=5e-3)


def eventually(condition):
    """The limit only keeps a broken build from hanging."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def hurry(client):
    """Dask holds each message back for a few milliseconds to batch it, which is most of the time of a tiny task.

    Its processes also collect garbage as rarely as the tests' own.
    """

    def send_at_once(*streams):
        gc.set_threshold(50_000)
        for stream in streams:
            stream.interval = 0

    def on_scheduler(dask_scheduler):
        send_at_once(*dask_scheduler.client_comms.values(), *dask_scheduler.stream_comms.values())

    send_at_once(client.scheduler_comm)
    client.run_on_scheduler(on_scheduler)
    client.run(lambda dask_worker: send_at_once(dask_worker.batched_stream))


def leftovers(client):
    held = client.run_on_scheduler(lambda dask_scheduler: [*dask_scheduler.tasks])
    for names in client.run(lambda dask_worker: [*dask_worker.state.tasks, *dask_worker.handlers]).values():
        held = [*held, *(name for name in names if name.startswith(("stratdsl", "Reply", "Pickled")))]
    return held


def die_once(marker):
    """Kill this worker, unless one has already been killed."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


@register("mishap")
class Mishap(Regularizer):
    """A ridge whose prox goes wrong on a worker, some iterations into the solve that has the strata."""

    what: str
    marker: str = ""

    def value(self, theta):
        return float(np.square(theta).sum()) / 2

    def conjugate(self, y):
        return y, self.value(y)

    def prox(self, v, step):
        if len(v) > 1 and os.environ.get("DASK_TEMPORARY_DIRECTORY"):
            vars(self)["calls"] = vars(self).get("calls", 0) + 1
            if self.calls >= 3:
                self._go_wrong()
        return v / (1 + step)

    def _go_wrong(self):
        from stratdsl import StratError

        if self.what == "die":
            die_once(self.marker)
        elif self.what == "dawdle":
            Path(self.marker).touch()
            time.sleep(0.05)
        elif self.what == "refuse" and not Path(self.marker).exists():
            Path(self.marker).touch()
            raise StratError("this prox will not do")
        elif self.what == "crash":
            raise ZeroDivisionError("a bug in the prox")
