"""Each file in `bad/` is a faulty model, and the `.txt` beside it is exactly what the user is told."""

from pathlib import Path

import pytest

from stratdsl.compiler.program import Program
from stratdsl.errors import StratError
from stratdsl.language.diagnostics import Document
from stratdsl.terms.regularizers import REGULARIZERS

HEADER = ["date", "XLB", "XLE", "XLK", "XLU", "VIX close", "n", "state", "fold"]
CASES = sorted(Path(__file__).with_name("bad").glob("*.strat"))


def diagnose(path):
    with pytest.raises(StratError) as caught:
        Program.of(Document(path.read_text("utf-8"), path.name)).plan(header=HEADER)
    return f"{caught.value}\n"


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_diagnostic(path):
    # Other tests register terms of their own, which a message would list.
    with REGULARIZERS.built_in_only():
        assert diagnose(path) == path.with_suffix(".txt").read_text("utf-8")
