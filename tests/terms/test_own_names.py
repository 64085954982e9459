"""A term that was written for the first release may use names that a later base class could want."""

import numpy as np
import pandas as pd
import pytest

import stratdsl
from stratdsl.extend import ColumnName, Positive, Regularizer, RowLoss, register


@register("own_location")
class Location(RowLoss):
    c: ColumnName
    degrees_of_freedom: Positive
    columns = property(lambda self: (self.c,))
    names = ("location",)

    def value(self, theta, values):
        return self.degrees_of_freedom * (theta - values)[:, 0] ** 2

    def gradient(self, theta, values):
        return 2 * self.degrees_of_freedom * (theta - values)

    def hessian(self, theta, values):
        return np.full((len(theta), 1, 1), 2.0 * self.degrees_of_freedom)


@register("own_ridge")
class Ridge(Regularizer):
    lipschitz: Positive

    def value(self, theta):
        return self.lipschitz / 2 * float((theta**2).sum())

    def prox(self, v, step):
        return v / (1 + step * self.lipschitz)


def test_a_term_may_name_its_arguments_as_the_field_does():
    model = stratdsl.parse("loss own_location(y, 4)\nregularize own_ridge(12)")
    with pytest.warns(stratdsl.StratWarning, match="no lower bound"):
        fit = model.solve(pd.DataFrame({"y": [1.0, 2.0, 6.0]}))
    assert fit.theta.item() == pytest.approx(2, rel=1e-3)
