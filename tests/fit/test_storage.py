import errno
import json
import os
import pickle
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stratdsl
from tests.scores import means
from tests.support import GRID, each_loss_with, solve, table

COUPLINGS = ["", "\ncoupling laplacian(rank = 4)"]
EVERYTHING = """
split chronological(date, 0.7, 0.3)
strata size = quantiles(trailing_mean(lag(y), 2), 3)
strata band = bins(y2, edges = [-inf, 3, inf])
strata kind = categories(kind)
graph path(size, 5) * path(band, 5) * star(kind, mid, 5)
prepare deseasonalize(a .. c, date)
prepare winsorize(a .. c)
prepare whiten(a .. c)
loss gaussian(a .. c, mean = true, weights = w)
"""


def dated(seed=0):
    return table(200, seed).assign(date=pd.date_range("2020-01-01", periods=200, freq="3D"))


@pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
@pytest.mark.parametrize(
    ("text", "coupling"),
    [
        *product([EVERYTHING, "loss poisson(n)"], COUPLINGS),
        *((f"{GRID}loss {loss}", coupling) for loss, coupling in each_loss_with(COUPLINGS)),
    ],
)
def test_a_saved_fit_does_all_that_it_did(tmp_path, text, coupling):
    fit, new = solve(text + coupling, dated()), dated(1)
    fit.save(tmp_path / "fit.npz")
    loaded = stratdsl.load_fit(tmp_path / "fit.npz")
    assert (loaded.to_dict(), repr(loaded), loaded.levels) == (fit.to_dict(), repr(fit), fit.levels)
    assert loaded.score(new) == pytest.approx(fit.score(new))
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    if re.search(r"loss (quantile|huber)", text):
        with pytest.raises(stratdsl.StratError, match="has no distribution to draw from"):
            loaded.sample(new, seed=0)
    else:
        pd.testing.assert_frame_equal(loaded.sample(new, seed=0), fit.sample(new, seed=0))
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as arrays:
        assert json.loads(str(arrays["meta"]), parse_constant=pytest.fail)["format"] == 3
        assert ("theta" in arrays, "mean" in arrays) == (not coupling, "mean = true" in text)
        theta = np.tensordot(arrays["basis"], arrays["coefficients"], 1) if coupling else arrays["theta"]
    np.testing.assert_allclose(theta.reshape(fit.theta.shape), fit.theta, atol=1e-12)


def test_a_fit_of_format_1_still_opens():
    """The file was saved by release 0.1.0 from EVERYTHING. Never write it again."""
    fit = stratdsl.load_fit(Path(__file__).with_name("format_1.npz"))
    with pytest.warns(stratdsl.StratWarning, match="without the history"):
        assert means(fit.score(dated(1))) == pytest.approx({"rows": 197, "nll": 4.5332467, "common_nll": 4.628272})
    assert (fit.status, fit.theta.shape, fit.scores["validate"]["rows"]) == ("optimal", (3, 2, 3, 3, 3), 59)
    assert fit.to_dict()["solvers"] == ["admm"]


def test_a_limited_rank_saves_in_proportion(tmp_path):
    data = (
        pd.DataFrame(np.random.default_rng(0).standard_normal((2000, 20)))
        .add_prefix("x")
        .assign(k=np.arange(2000) % 500)
    )
    text = "strata k = integers(k, 0, 499)\ngraph path(k, 1000)\nloss gaussian(x0 .. x19)\n"
    solve(text, data).save(tmp_path / "full.npz")
    solve(text + "coupling laplacian(rank = 10)", data).save(tmp_path / "low.npz")
    assert (tmp_path / "low.npz").stat().st_size < 0.06 * (tmp_path / "full.npz").stat().st_size


@pytest.fixture
def saved(tmp_path):
    solve(f"{GRID}loss gaussian(a .. c)", table()).save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_fit(saved, monkeypatch, failure):
    before, other = saved.read_bytes(), solve("loss poisson(n)", table())

    def half_write(file, **arrays):
        file.write(b"PK half")
        raise failure

    monkeypatch.setattr(np, "savez", half_write)
    with pytest.raises(stratdsl.StratError if isinstance(failure, OSError) else KeyboardInterrupt):
        other.save(saved)
    assert (saved.read_bytes(), os.listdir(saved.parent)) == (before, ["fit.npz"])


def rewritten(path, **changes):
    with np.load(path) as arrays:
        np.savez(path, **{name: values for name, values in (dict(arrays) | changes).items() if values is not None})


def test_truncated_and_corrupted_files(saved):
    whole, theta = saved.read_bytes(), stratdsl.load_fit(saved).theta
    for place in range(0, len(whole) - 30, 97):
        saved.write_bytes(whole[:place])
        with pytest.raises(stratdsl.StratError, match="not a saved fit"):
            stratdsl.load_fit(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(stratdsl.load_fit(saved).theta, theta)
        except stratdsl.StratError as error:
            assert "fit.npz" in str(error)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"meta": None}, "not a fit that stratdsl saved"),
        ({"meta": np.array('{"format": 4}')}, "format 4, from a newer stratdsl"),
        ({"meta": np.array('{"format": 1}')}, "damaged"),
        ({"theta": np.zeros(5)}, "damaged"),
        ({"theta": None}, "damaged"),
    ],
)
def test_foreign_and_newer_files(saved, changes, message):
    rewritten(saved, **changes)
    with pytest.raises(stratdsl.StratError, match=message):
        stratdsl.load_fit(saved)


def test_loading_never_unpickles(saved):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(saved.parent / "ran"),)

    rewritten(saved, theta=np.array([Marker()], object))
    (saved.parent / "plain.npz").write_bytes(pickle.dumps(Marker()))
    for path in (saved, saved.parent / "plain.npz"):
        with pytest.raises(stratdsl.StratError):
            stratdsl.load_fit(path)
    assert not (saved.parent / "ran").exists()


def test_damage_to_an_arrays_header_is_caught(tmp_path):
    """The array is longer than zipfile's buffer, and would be read from two bytes too early."""
    solve("strata k = integers(i, 0, 2999)\ngraph path(k)\nloss squared(y)", table()).save(path := tmp_path / "f.npz")
    whole = path.read_bytes()
    for start in (match.start() for match in re.finditer(b"\x93NUMPY", whole)):
        path.write_bytes(whole[: start + 8] + bytes([whole[start + 8] - 2]) + whole[start + 9 :])
        with pytest.raises(stratdsl.StratError, match="truncated or damaged"):
            stratdsl.load_fit(path)
