"""The Gaussian loss: its rows and outputs, its term in the problem, and its prox."""

from stratdsl.terms.losses.gaussian.family import Gaussian

__all__ = ["Gaussian"]
