"""The Gaussian loss: its call and datafit, its term and prox, its recession directions and its distribution."""

from stratdsl.terms.losses.gaussian import family  # noqa: F401
