"""Pickles from the first release look for `Fit` in this module, and nothing else imports it."""

from stratdsl import Fit as Fit
