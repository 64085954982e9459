"""Units of time and memory."""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"


def timed(function):
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = function()
    return time.perf_counter() - started, result


def eigh_unit(count, size):
    """The best of five timings of `eigh` on one thread. Beyond 20,000 matrices, scaled up from that many."""
    timed_count = min(count, 20_000)
    matrices = np.random.default_rng(0).standard_normal((timed_count, size, size))
    matrices += matrices.transpose(0, 2, 1).copy()
    with threadpool_limits(1):
        return min(timed(lambda: np.linalg.eigh(matrices))[0] for _ in range(5)) * count / timed_count


def best_solve(solve, repeats=5):
    """The least `seconds.solve` of some certified fits, and the last of them."""
    fits = [timed(solve)[1] for _ in range(repeats)]
    assert all(fit.status == "optimal" and fit.lower_bound is not None for fit in fits)
    return min(fit.to_dict()["seconds"]["solve"] for fit in fits), fits[-1]


def peak_bytes():
    """This process's peak resident memory. Linux only: `getrusage` would count the parent's too."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def alone(function, *arguments):
    """Call a module's function in a fresh process. It returns a dict, which gains `peak`."""
    code = (
        f"import json; from {function.__module__} import {function.__name__} as f; from {__name__} import peak_bytes; "
        f"print(json.dumps(f(*{arguments!r}) | {{'peak': peak_bytes()}}))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def megabytes(amount):
    return f"{amount / 1e6:,.0f} MB"
