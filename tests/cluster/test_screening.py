"""Rows on a cluster are screened where they lie."""

import numpy as np
import pandas as pd

from stratdsl.screening import doubtful
from tests.data.test_series import mixed_calendars, model
from tests.support import solve


def test_doubts_that_span_files_are_the_same_as_on_one_machine(client, tmp_path):
    rows = pd.DataFrame(np.random.default_rng(0).normal(0, 1, (300, 3)).round(3), columns=list("abc"))
    rows.loc[80:119, "a"], rows.loc[[150, 250], "b"], rows.loc[210, "c"] = 0, -999, 731
    for part in range(3):
        rows[100 * part : 100 * part + 100].to_csv(tmp_path / f"part{part}.csv", index=False)
    here, there = (solve("loss gaussian(a .. c)", str(tmp_path / "*.csv"), scheduler=s) for s in (None, client))
    assert there.warnings == here.warnings
    code, zeros, slip = here.warnings
    assert "part1.csv, line 52: `b` is -999" in code
    assert "part0.csv, line 82: `a` is 0 for 40 rows on end, to" in zeros
    assert "part1.csv, line 21, and" in zeros
    assert "part2.csv, line 12: `c` is 731" in slip


def test_a_series_is_screened_across_files(client, tmp_path):
    rows = mixed_calendars()
    rows.iloc[100:, 2] /= 2
    rows.iloc[150, 3] = 0
    for part in range(3):
        rows[100 * part : 100 * part + 100].to_csv(tmp_path / f"part{part}.csv")
    here, there = (solve(model(), str(tmp_path / "*.csv"), scheduler=s) for s in (None, client))
    assert there.warnings == here.warnings
    sign, jump, lost = doubtful(here.warnings)
    assert "part1.csv, line 52: `D D` goes from" in sign
    assert "part1.csv, line 2: `CCC` jumps" in jump
    assert "part0.csv, line 9: `AAA` has a value" in lost


def test_marked_cells_and_subtotals_are_told_as_on_one_machine(client, tmp_path):
    for part in range(2):
        rows = "".join(f"F,{10 + i} p\nM,{40 + i}\nTotal,{50 + 2 * i}\n" for i in range(6))
        (tmp_path / f"part{part}.csv").write_text(f"sex,n\n{rows}F,:\nM,Suppressed\n")
    text = f'data file("{tmp_path}/*.csv", na = [only(n, "Suppressed")])\nloss poisson(n)'
    here, there = (solve(text, scheduler=s) for s in (None, client))
    assert there.warnings == here.warnings
    flagged, absent, withheld, totals, _ = here.warnings
    assert "(12 such cells" in flagged
    assert "(2 such cells" in absent
    assert "upwards" in withheld
    assert "part0.csv, line 4: `sex` is `Total`" in totals
