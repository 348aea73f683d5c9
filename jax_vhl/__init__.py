"""Blind super-resolution of point sources in JAX. Start with `recover`.

Each export is imported when it is first used, so that the commands which need no JAX start quickly.
"""

import typing as _typing

from ._core.lazy import load_export as _load_export

__version__ = "0.5.0"

__all__ = [
    "ANM",
    "PGD",
    "VHL",
    "Completion",
    "DirectFit",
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
    "locate",
    "match",
    "objective",
    "penalties",
    "operators",
    "plots",
    "project",
    "recover",
    "result_name",
    "run_trials",
    "save_result",
    "select_rank",
    "simulate",
    "spectral_start",
    "sweep",
    "theorem_step_size",
]

# The module that defines each export.
_HOMES = {
    "ANM": "._solvers.convex",
    "Completion": "._completion.complete",
    "DirectFit": "._sources.direct.module",
    "Echoes": "._applications.echoes.find",
    "Estimate": "._sources.estimate",
    "Family": "._sources.models.family",
    "History": "._solvers.solution",
    "Lines": "._applications.lines.find",
    "Measurement": "._files.measurement",
    "PGD": "._solvers.pgd",
    "Problem": "._experiments.simulate",
    "Result": "._core.results",
    "ScaledCG": "._solvers.scaled_cg",
    "Solution": "._solvers.solution",
    "Spots": "._applications.spots.find",
    "UnrolledPGD": "._solvers.unrolled",
    "VHL": "._solvers.convex",
    "bases": ".bases",
    "closed_form_gradient": "._lifted.objective",
    "complete": "._completion.complete",
    "condition_number": "._lifted.theory",
    "cramer_rao_bound": "._sources.bounds",
    "demix": "._sources.demix",
    "dist": "._lifted.theory",
    "factorize": "._lifted.theory",
    "families": ".families",
    "find_echoes": "._applications.echoes.find",
    "find_lines": "._applications.lines.find",
    "find_spots": "._applications.spots.find",
    "gradient": "._lifted.objective",
    "hankel_weights": "._operators.lift",
    "imaging": ".imaging",
    "incoherence": "._lifted.theory",
    "kernel": "._kernel",
    "load": "._files.loading.load",
    "load_result": "._files.saved",
    "load_sweep": "._experiments.journal",
    "locate": "._sources.locate",
    "match": "._sources.matching",
    "objective": "._lifted.objective",
    "penalties": "._lifted.objective",
    "operators": ".operators",
    "plots": ".plots",
    "project": "._lifted.projection",
    "recover": "._sources.recover",
    "result_name": "._core.results",
    "run_trials": "._experiments.run_trials",
    "save_result": "._files.saving",
    "select_rank": "._sources.bounds",
    "simulate": "._experiments.simulate",
    "spectral_start": "._lifted.spectral",
    "sweep": "._experiments.sweep",
    "theorem_step_size": "._lifted.theory",
}

# Type checkers, editors and the manual read the first branch, and Python runs the second.
if _typing.TYPE_CHECKING:
    from . import bases, families, imaging, operators, plots
    from ._applications.echoes.find import Echoes, find_echoes
    from ._applications.lines.find import Lines, find_lines
    from ._applications.spots.find import Spots, find_spots
    from ._completion.complete import Completion, complete
    from ._core.results import Result, result_name
    from ._experiments.journal import load_sweep
    from ._experiments.run_trials import run_trials
    from ._experiments.simulate import Problem, simulate
    from ._experiments.sweep import sweep
    from ._files.loading.load import load
    from ._files.measurement import Measurement
    from ._files.saved import load_result
    from ._files.saving import save_result
    from ._kernel import kernel
    from ._lifted.objective import closed_form_gradient, gradient, objective, penalties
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
    from ._sources.direct.module import DirectFit
    from ._sources.estimate import Estimate
    from ._sources.locate import locate
    from ._sources.matching import match
    from ._sources.models.family import Family
    from ._sources.recover import recover
else:

    def __getattr__(name: str) -> object:
        return _load_export(__name__, _HOMES, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
