"""Blind super-resolution of point sources in JAX. Start with `recover`."""

from . import bases, families, imaging, operators, plots
from ._applications.echoes.find import Echoes, find_echoes
from ._applications.lines.find import Lines, find_lines
from ._applications.spots.find import Spots, find_spots
from ._completion.complete import Completion, complete
from ._core.results import Result, result_name
from ._experiments.journal import load_sweep
from ._experiments.simulate import Problem, simulate
from ._experiments.sweep import sweep
from ._files.loading.load import load
from ._files.measurement import Measurement
from ._files.saved import load_result, save_result
from ._kernel import kernel
from ._lifted.objective import closed_form_gradient, gradient, objective
from ._lifted.projection import project
from ._lifted.spectral import spectral_start
from ._lifted.theory import condition_number, dist, factorize, incoherence, theorem_step_size
from ._operators.lift import hankel_weights
from ._solvers.convex import ANM, VHL
from ._solvers.pgd import PGD
from ._solvers.scaled_cg import ScaledCG
from ._solvers.solution import History, Solution
from ._solvers.unrolled import UnrolledPGD
from ._sources.bounds import cramer_rao_bound, select_rank
from ._sources.demix import demix
from ._sources.estimate import Estimate
from ._sources.models.family import Family
from ._sources.recover import recover

__version__ = "0.4.0"

__all__ = [
    "ANM",
    "PGD",
    "VHL",
    "Completion",
    "Echoes",
    "Estimate",
    "Family",
    "History",
    "Lines",
    "Measurement",
    "Problem",
    "Result",
    "ScaledCG",
    "Solution",
    "Spots",
    "UnrolledPGD",
    "bases",
    "closed_form_gradient",
    "complete",
    "condition_number",
    "cramer_rao_bound",
    "demix",
    "dist",
    "factorize",
    "families",
    "find_echoes",
    "find_lines",
    "find_spots",
    "gradient",
    "hankel_weights",
    "imaging",
    "incoherence",
    "kernel",
    "load",
    "load_result",
    "load_sweep",
    "objective",
    "operators",
    "plots",
    "project",
    "recover",
    "result_name",
    "save_result",
    "select_rank",
    "simulate",
    "spectral_start",
    "sweep",
    "theorem_step_size",
]
