"""`auto` in place of a weight or a strength."""

import numpy as np
import pytest

import stratdsl
from tests.support import refusal, solve, table

HEAD = "split random(0.6, 0.4)\nstrata i = integers(i, 0, 2)\nstrata j = integers(j, 0, 2)\nloss gaussian(a .. c)\n"
SHORT = HEAD + "graph path(i, auto, scale = auto) * cycle(weight = auto, strata = j)\nregularize shrink(auto)\n"
NAMES = ["i.weight", "i.scale", "j.weight", "shrink.rows"]


def test_it_is_short_for_a_param_that_is_named_for_its_place():
    params = "".join(f"param p{place} = auto\n" for place in range(4))
    long = solve(params + HEAD + "graph path(i, p0, scale = p1) * cycle(j, p2)\nregularize shrink(p3)", table(200))
    short = solve(SHORT, table(200))
    assert list(short.params) == NAMES and list(short.params.values()) == list(long.params.values())
    np.testing.assert_allclose(short.theta, long.theta)
    assert not any("auto" in line for line in [*short.warnings, str(short)])


def test_set_fixes_one_and_write_puts_each_value_in_its_place(run, tmp_path):
    table(200).to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "m.strat").write_text('data "d.csv"\n' + SHORT)
    tuned = run("tune", tmp_path / "m.strat", "--set", "i.scale=7", "--write", tmp_path / "t.strat", "--json").json
    i, scale, j, rows = (f"{tuned['params'][name]!r}".removesuffix(".0") for name in NAMES)
    wanted = f"graph path(i, {i}, scale = 7) * cycle(weight = {j}, strata = j)\nregularize shrink({rows})\n"
    assert scale == "7" and (tmp_path / "t.strat").read_text().endswith(wanted)
    assert run("solve", tmp_path / "t.strat", "--json").json["objective"] == pytest.approx(tuned["objective"])


def test_a_param_called_auto_keeps_its_meaning_and_two_calls_of_one_kind_get_two_names():
    assert stratdsl.parse("param auto = 3\n" + SHORT).params == {"auto": 3}
    twice = solve(HEAD + "graph path(i, 5) * path(j, 5)\nregularize trace(auto) + trace(auto)", table())
    assert list(twice.params) == ["trace.g", "trace.g2"]


@pytest.mark.parametrize(
    ("line", "place"),
    [
        ("graph path(i, 2 * auto)", ":5:19:"),
        ("coupling laplacian(auto)", ":5:20:"),
        ("strata k = bins(a, auto)", ":5:20:"),
    ],
)
def test_elsewhere_it_is_refused_at_its_place(line, place):
    assert f"{place} `auto` stands alone for" in refusal(HEAD + line, table())
