"""The draws for intervals, shared among a cluster's workers."""

import numpy as np
import pytest

from tests.support import GRID, solve, table


@pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")
def test_a_cluster_gives_the_local_intervals(client, monkeypatch):
    """A full `rank` changes nothing, but that the draws are solved for by conjugate gradients, which are shared."""
    monkeypatch.setattr("stratdsl.uncertainty.sampling.MOST_COSTLY_DRAWS", 50)  # both fits make the same draws
    text = GRID + "coupling laplacian(rank = 100)\nloss gaussian(a .. c, mean = true)\nregularize shrink(1)"
    fits = [solve(text, table(400), scheduler=own, intervals=True, tol=1e-9) for own in (client, None)]
    widths = [own.upper - own.lower for own in (fit.to_frame(level=0.9) for fit in fits)]
    np.testing.assert_allclose(*widths, rtol=0.02)
