"""Whole commands on large files, each in a fresh process, beside pandas reading the same file in another."""

import gzip
import shutil
import tempfile
from pathlib import Path

from tests.benchmarks.measure import alone, megabytes, timed

MODEL = """
strata a = integers(a, 0, 49)
strata b = integers(b, 0, 49)
graph path(a, weight = 3000) * path(b, weight = 3000)
loss gaussian(y0 .. y7)
regularize trace(0.15)
"""


def command(model, path):
    from stratdsl.cli import main

    assert main(["solve", model, "--data", path]) == 0
    return {}


def pandas_read(path):
    import pandas as pd

    return {"rows": len(pd.read_excel(path) if path.endswith("xlsx") else pd.read_csv(path))}


def write(folder):
    import pyarrow
    import pyarrow.csv

    from tests.benchmarks.scale import grid_rows

    frame = grid_rows(50, 3_000_000).drop(columns="y8").round(6)
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(frame), folder / "rows.csv")
    with (folder / "rows.csv").open("rb") as plain, gzip.open(folder / "rows.csv.gz", "wb", 1) as packed:
        shutil.copyfileobj(plain, packed)
    frame[:100_000].to_excel(folder / "rows.xlsx", index=False)
    (folder / "model.strat").write_text(MODEL)


def quickest(function, *arguments):
    """The best of three, with the interpreter's start and the imports."""
    return min((timed(lambda: alone(function, *arguments)) for _ in range(3)), key=lambda run: run[0])


def rows():
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        for name, ending in (("CSV", "csv"), ("gzipped CSV", "csv.gz"), ("a workbook", "xlsx")):
            path = f"{folder}/rows.{ending}"
            ours, found = quickest(command, f"{folder}/model.strat", path)
            theirs, read = quickest(pandas_read, path)
            yield (
                f"`solve` on {read['rows']:,} rows of 10 columns from {name}",
                f"{ours / theirs:.1f} times pandas' read; {megabytes(found['peak'])} to its {megabytes(read['peak'])}",
            )
