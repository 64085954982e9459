"""Large problems on seeded synthetic data, each beside one a tenth of its size."""

import itertools
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks.measure import alone, best_solve, eigh_unit, megabytes, timed


def draw(places, columns, seed=0):
    """Rows whose scale and correlation vary smoothly with `places`, which lie in the unit square."""
    values = np.random.default_rng(seed).standard_normal((len(places), columns))
    values[:, 1:] += values[:, :1] * places[:, 1:]
    return pd.DataFrame(values * np.exp(np.sin(2 * np.pi * places[:, :1]) / 3)).add_prefix("y")


def grid_rows(side, count, seed=0):
    cells = np.random.default_rng([seed, 1]).integers(0, side, (count, 2))
    return draw(cells / side, 9, seed).assign(a=cells[:, 0], b=cells[:, 1])


def grid_model(side):
    return stratdsl.parse(
        f"strata a = integers(a, 0, {side - 1})\nstrata b = integers(b, 0, {side - 1})\n"
        "graph path(a, weight = 100) * path(b, weight = 100)\nloss gaussian(y0 .. y8)\nregularize trace(0.15)"
    )


def measured(solve, count, columns):
    seconds, fit = best_solve(solve, 1)
    return {"seconds": seconds, "iterations": fit.iterations, "count": count, "columns": columns}


def grid(count):
    side = round(count**0.5)
    data = grid_rows(side, round(1.2 * side**2))
    return measured(lambda: grid_model(side).solve(data), side**2, 9)


def one_factor(count, rows, columns, graph, places, graphs=None):
    strata = np.random.default_rng(1).integers(0, count, rows)
    data = draw(places[strata], columns).assign(k=strata)
    text = (
        f"strata k = integers(k, 0, {count - 1})\ngraph {graph}(k, weight = 100)\nloss gaussian(y0 .. y{columns - 1})"
    )
    return measured(
        lambda: stratdsl.parse(f"{text}\nregularize trace(0.15)").solve(data, graphs=graphs), count, columns
    )


def cycle(count):
    along = np.arange(count) / count
    return one_factor(count, round(1.2 * count), 9, "cycle", np.column_stack([along, np.sin(np.pi * along)]))


def planar(count):
    from scipy.spatial import Delaunay

    places = np.random.default_rng(2).random((count, 2))
    triangles = Delaunay(places).simplices
    network = nx.Graph(np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]]).tolist())
    return one_factor(count, round(1.2 * count), 9, "edges", places, {"k": network})


def wide(count):
    return one_factor(
        count, 100 * count, 300, "path", np.repeat(np.arange(count)[:, None] / count, 2, axis=1) / [1, 10]
    )


def streamed(path):
    seconds, fit = timed(lambda: grid_model(50).solve(path))
    assert fit.status == "optimal"
    return {"seconds": seconds, "rows": int(fit.rows.sum())}


def write_rows(folder, millions):
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    tables = (pa.Table.from_pandas(grid_rows(50, 1_000_000, seed).round(4)) for seed in range(millions))
    first = next(tables)
    with (
        pyarrow.csv.CSVWriter(folder / "rows.csv", first.schema) as text,
        pyarrow.parquet.ParquetWriter(folder / "rows.parquet", first.schema) as columns,
    ):
        for table in itertools.chain([first], tables):
            text.write(table)
            columns.write(table)


CASES = {
    "1000 x 1000 strata, 9 columns, 1,200,000 rows": (grid, 1_000_000),
    "a cycle of 100,000": (cycle, 100_000),
    "a planar graph of 50,000": (planar, 50_000),
    "50 strata of 300 columns": (wide, 50),
}


def rows():
    for name, (case, count) in CASES.items():
        small, large = (alone(case, size) for size in (count // 10, count))
        units = large["seconds"] / eigh_unit(large["count"], large["columns"])
        growth = (
            f"{large['seconds'] / small['seconds']:.1f} times the time and {large['peak'] / small['peak']:.1f} times"
        )
        cost = f"{units:.1f} units, {large['iterations']} iterations, {megabytes(large['peak'])}"
        yield name, f"{cost}; {growth} the memory of a tenth"
    with tempfile.TemporaryDirectory() as folder:
        write_rows(Path(folder), 20)
        for name, ending in (("CSV", "csv"), ("Parquet", "parquet")):
            found = alone(streamed, f"{folder}/rows.{ending}")
            yield (
                f"{found['rows']:,} rows of 9 columns from {name}",
                f"{megabytes(found['peak'])}, {found['seconds']:.0f} s",
            )
