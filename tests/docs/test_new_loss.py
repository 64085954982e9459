"""The manual's built-in loss is whole in its one file. It runs in a process of its own, since it registers a call."""

import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
CHECK = """
import pandas as pd, stratdsl
random = np.random.default_rng(0)
x = random.normal(size=400)
rows = pd.DataFrame({"x": x, "y": 1 + 2 * x + random.normal(size=400)})
fit = stratdsl.parse("loss log_cosh(y, x)").solve(rows, intervals=True)
assert fit.status == "optimal"
design = np.column_stack([x, np.ones(400)])
slopes = np.tanh(design @ fit.theta.ravel() - rows["y"].to_numpy())
assert np.abs(design.T @ slopes).max() < 0.5
bread = np.linalg.inv(design.T * (1 - slopes**2) @ design)
sandwich = np.sqrt(np.diag(bread @ (design.T * slopes**2 @ design) @ bread))
table = fit.to_frame("theta", level=0.95)
assert np.allclose(table["upper"] - table["lower"], 2 * 1.96 * sandwich, rtol=0.15), table
assert "y_mean" in fit.predict(rows)
"""


def test_the_manuals_loss_fits_and_has_the_sandwich_intervals():
    (source,) = [code for code in re.findall(r"(?s)```python\n(.*?)```", PAGE.read_text("utf-8")) if "LOSSES" in code]
    run = subprocess.run([sys.executable, "-c", source + CHECK], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
