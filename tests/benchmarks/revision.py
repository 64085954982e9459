"""`python -m tests.benchmarks.revision REVISION [CASE ...]` times the working tree beside a git revision.

Each run is a fresh process, and the two sides take turns. A case uses only released names, so that both can run it.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial

import pandas as pd

import stratdsl
from tests.benchmarks import paper, rivals, scale, smoothing, studies, wide
from tests.benchmarks.measure import ROOT, SHARED, timed

SLOWER = 1.15  # a ratio beyond the noise of the best of a few runs
SECONDS = 10  # after which a case is not run again, beyond twice on each side
FEATURES = """
let hot = temp * temp
let gust = wind * wind
let mist = weather == 2
let rain = weather == 3
prepare standardize([temp, hot, humidity, wind])
loss poisson(hires, features = [temp, hot, humidity, wind, gust, mist, rain])
"""


def of_paper(name):
    return paper.load(name).text, pd.read_csv(SHARED / "data" / f"{name}.csv")


def of_weather_auto():
    return (ROOT / "models" / "weather" / "auto.strat").read_text(), of_paper("weather")[1]


def of_bikes(count, loss):
    factors = list(studies.BIKES)[:count]
    strata = "".join(f"param w_{name} = auto\nstrata {name} = {studies.BIKES[name]}\n" for name in factors)
    graph = " * ".join(f"{'cycle' if name == 'hour' else 'path'}({name}, w_{name})" for name in factors)
    return f"split column(fold)\n{strata}graph {graph}\n{loss}", pd.read_csv(SHARED / "studies" / "bikes.csv.gz")


def of_air():
    text = smoothing.AIR.format("true").replace("coupling laplacian(interactions = auto)", "")
    for place in range(6):
        text = text.replace(" auto", f" w{place}", 1)
    params = "".join(f"param w{place} = auto\n" for place in range(6))
    return params + text, pd.read_csv(SHARED / "studies" / "air.csv.gz")


def of_strata(values, lines):
    strata, _, columns = values.shape
    return f"strata k = integers(k, 0, {strata - 1})\nloss gaussian(x0 .. x{columns - 1})\n{lines}", rivals.frame(
        values
    )


FUSED = "graph path(k, {0})\ncoupling l1(diagonal = false)\nregularize offdiag_l1({1})"
CASES = {
    **{name: partial(of_paper, name) for name in paper.MODELS},
    "weather-auto": of_weather_auto,
    "bikes": partial(of_bikes, 5, "loss poisson(hires, log = true)"),
    "bikes-features": partial(of_bikes, 3, FEATURES),
    "air": of_air,
    "fused": lambda: of_strata(rivals.returns(), FUSED.format(6.3, 6.3)),
    "wide": lambda: of_strata(wide.chain(1, 1000), "regularize offdiag_l1(50)"),
    "wide-laplacian": lambda: of_strata(wide.chain(20, 300), "graph path(k, 40)\nregularize offdiag_l1(50)"),
    "wide-fused": lambda: of_strata(wide.chain(20, 300), FUSED.format(20, 50)),
    "grid": lambda: (scale.grid_model(316).text, scale.grid_rows(316, 120_000)),
}


def run(case):
    """Print the seconds of the first solve, and of the best whole call. A quick one is repeated."""
    text, data = CASES[case]()
    model = stratdsl.parse(text)
    whole, fit = timed(lambda: model.solve(data))
    again = [timed(lambda: model.solve(data))[0] for _ in range(int(1.5 / whole))]
    assert fit.status == "optimal"
    print(json.dumps([fit.to_dict()["seconds"]["solve"], min([whole, *again])]))


def in_tree(tree, case):
    """Only `stratdsl` comes from the tree, so both sides run the same benchmark."""
    code = f"import stratdsl, sys; sys.path.insert(0, {str(ROOT)!r})\n"
    code += f"from tests.benchmarks.revision import run; run({case!r})"
    command, environment = [sys.executable, "-c", code], os.environ | {"PYTHONPATH": str(tree)}
    return json.loads(subprocess.run(command, cwd=tree, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def compare(theirs, case):
    runs = []
    while len(runs) < 2 or (len(runs) < 7 and sum(old[1] + new[1] for old, new in runs) < SECONDS):
        runs.append((in_tree(theirs, case), in_tree(ROOT, case)))
    old, new = ([min(run[side][figure] for run in runs) for figure in (0, 1)] for side in (0, 1))
    ratios = [ours / before for ours, before in zip(new, old, strict=True)]
    verdict = "slower" if ratios[1] > SLOWER else ""
    return f"| {case} | {old[1]:.3g} s | {new[1]:.3g} s | {ratios[1]:.2f} | {ratios[0]:.2f} | {verdict} |"


def main(revision, *cases):
    if unknown := set(cases) - set(CASES):
        sys.exit(f"no case {min(unknown)}; the cases are {', '.join(CASES)}")
    if not SHARED.is_dir():
        sys.exit("The real data in ../shared is absent.")
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"git has no revision {revision}")
    with tempfile.TemporaryDirectory() as theirs, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(theirs, filter="data")
        print(f"| case | {revision} | working tree | whole call | first solve | |\n|{' --- |' * 6}")
        for case in cases or CASES:
            print(compare(theirs, case), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
