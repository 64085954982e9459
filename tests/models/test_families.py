"""Each small model solves as it stands, agrees with cvxpy, and shows what its README says."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from models.families import make_data
from stratdsl.cli import main

FOLDER = Path(make_data.__file__).parent
CHAIN = np.abs(np.subtract.outer(range(5), range(5))) <= 1


def theta(name):
    return stratdsl.load(FOLDER / f"{name}.strat").solve(threads=1).theta


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.strat")), ids=lambda path: path.stem)
def test_it_solves_from_the_command_line(path, capsys):
    assert main(["solve", str(path), "--json", "--cross-check", "--threads", "1"]) == 0
    result = json.loads(capsys.readouterr().out)
    status = "stationary" if path.stem == "student" else "optimal"
    assert (result["status"], result["cross_check"]["verdict"], result["warnings"]) == (status, "agree", [])
    assert f"`{path.name}`" in (FOLDER / "README.md").read_text(encoding="utf-8")


def test_the_generator_gives_the_committed_files(tmp_path):
    make_data.main(tmp_path)
    for path in FOLDER.glob("*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / path.name), pd.read_csv(path), atol=0.011)


def test_the_graphical_lasso_finds_the_chain():
    np.testing.assert_array_equal(theta("graphical_lasso") != 0, CHAIN)


def test_the_group_lasso_shares_its_zeros():
    zeros = theta("group_graphical_lasso") == 0
    assert (zeros == zeros[0]).all() and zeros[0].sum() >= 10 and not zeros[0, CHAIN].any()


def test_the_fused_lasso_ties_a_steady_link():
    fitted = theta("fused_graphical_lasso")
    assert fitted[:, 2, 3] == pytest.approx(0.366, abs=3e-3)
    assert np.ptp(fitted[:, 1, 2]) > 0.3


def test_the_time_varying_lasso_finds_the_break():
    assert theta("time_varying_graphical_lasso")[:, 1, 2] == pytest.approx([0.328] * 3 + [0] * 3, abs=3e-3)


def test_the_complex_covariance_follows_the_jammer():
    neighbours = np.diagonal(np.linalg.inv(theta("complex")), -1, 1, 2)
    assert np.angle(neighbours.sum(axis=1)) == pytest.approx(0.2 * np.arange(6), abs=0.15)


def test_the_t_finds_its_tails_from_every_row():
    fit = stratdsl.load(FOLDER / "student.strat").solve(threads=1)
    assert fit.rows.sum() == 400 and 3 < fit.df < 5.5


def test_the_network_lasso_finds_the_districts():
    slopes = theta("network_lasso")[:, 0].reshape(2, 4)
    assert np.ptp(slopes, axis=1).max() < 1e-3
    assert slopes[:, 0] == pytest.approx([-3, -1], abs=0.15)


def test_rates_and_probabilities_are_near_the_truth():
    assert theta("poisson") == pytest.approx(4 + 3 * np.sin(2 * np.pi * np.arange(24) / 24), abs=0.8)
    assert theta("bernoulli") == pytest.approx([0.2] * 4 + [0.8] * 4, abs=0.1)


def test_classifiers_follow_the_hour():
    advert = theta("logistic")[:, 1]
    assert advert[6] > 1 and advert[18] < -1
    assert theta("multinomial")[[6, 18], -1].argmax(axis=1).tolist() == [0, 1]


def test_limited_rank_leaves_only_the_daily_sinusoid():
    spectrum = np.abs(np.fft.rfft(theta("categorical"), axis=0))
    assert spectrum[1].max() > 10 and spectrum[2:].max() < 1e-8


def test_shares_lie_on_the_simplex():
    shares = theta("simplex").reshape(8, 3)
    assert shares.min() >= 0 and shares.sum(axis=1) == pytest.approx(1)
    assert shares[:, 1] == pytest.approx(np.arange(8) / 7, abs=0.08)
