"""An `auto` param never reaches a solver at its placeholder value."""

import pandas as pd
import pytest

from stratdsl.compiler.program import Program
from stratdsl.language.diagnostics import Document
from stratdsl.workflows.request import Request, read


def test_a_plan_compiles_only_once_its_auto_params_have_values():
    program = Program.of(Document("param w = auto\nloss gaussian(y)\nregularize shrink(w)"))
    with read(program, Request(pd.DataFrame({"y": [1.0, -2.0, 0.5]}))) as (compiler, plan):
        with pytest.raises(RuntimeError, match="no value has been chosen"):
            compiler.compile(plan)
        assert compiler.compile(program.plan({"w": 3}, compiler.header)).plan.params == {"w": 3}
