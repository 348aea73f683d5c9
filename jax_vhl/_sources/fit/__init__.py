"""Least squares for given sources. A fit sees only a model and samples."""

from .dense import Dense
from .iterative import Iterative
from .refinement import Fitter


def choose_fitter(many: bool) -> Fitter:
    return Iterative() if many else Dense()
