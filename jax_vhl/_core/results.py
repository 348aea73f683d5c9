"""The one enumeration of outcomes, shared by the solvers and by `recover`."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

Maybe = TypeVar("Maybe", bound="Result | None")


def _member(message: str) -> "Result":
    """Equinox turns each message into a member, which a type checker cannot see."""
    return cast("Result", message)


class Result(eqx.Enumeration):
    """Why a computation ended. `Result[result]` is the message, `result_name(result)` the name."""

    converged = _member("The fit converged.")
    converged_absolute = _member("The residual fell below the absolute tolerance.")
    stationary = _member(
        "The iteration reached a stationary point with some residual left, as it does on noisy "
        "data. On exact data this is a local minimum: use recover() with noise_std=0."
    )
    max_steps = _member("The step limit came before convergence.")
    diverged = _member(
        "The iteration diverged. Take smaller steps, or leave the step to the line search."
    )
    projection_active = _member(
        "The iteration stopped on the edge of the incoherence set, which biases the answer. "
        "Raise mu or sigma, or pass project=False."
    )
    solver_failed = _member(
        "The solver gave no usable X. Loosen its tolerance or try another solver."
    )
    rank_exceeded = _member(
        "The convex program's X holds more sources than the rank, so it is not the answer sought. "
        "On noisy data give the solver noise_std; else use recover() with its default route."
    )
    nonfinite_input = _member(
        "The input holds NaN or infinity. Mend it, or mark those samples as missing with mask."
    )
    invalid_noise = _member(
        "noise_std is negative, not finite, or zero at only some samples. Pass a level of 0 or "
        "more, positive levels, or None."
    )
    zero_data = _member("The observed samples hold no signal, so there is nothing to locate.")
    rank_deficient_basis = _member(
        "B or the background is rank-deficient: its columns are linearly dependent on the observed "
        "samples. Remove the redundant columns."
    )
    too_few_samples = _member(
        "There are too few samples for this many unknowns, so the answer is not unique. "
        "Lower the rank, use a smaller basis, or measure more samples."
    )
    not_unique = _member(
        "The Jacobian is rank-deficient: other amplitudes and point spread functions fit equally "
        "well, so the answer is not unique. Use a smaller basis, a lower rank or more samples."
    )
    shift_absorbed = _member("A location is not pinned down to within half its source's width.")
    ambiguous = _member(
        "Clearly different locations fit the data equally well, so the answer is not unique. "
        "Use a smaller basis or a lower rank, and avoid periodic bases, masks and positions."
    )
    merged_sources = _member("Two sources have merged: the data do not tell them apart.")
    weak_source = _member("A source is indistinguishable from the noise around it.")
    poor_fit = _member("The fit leaves more residual than the given noise allows.")
    low_precision = _member(
        "Single precision is not enough for this problem. Turn on jax_enable_x64 and pass "
        "complex128 data."
    )
    unconfirmed = _member(
        "The unknowns use up most of the samples, so the residual may be a local minimum and not "
        "noise. Give noise_std (0 for exact data), raise the effort, or measure more samples."
    )
    unexplained = _member(
        "Most of the signal is left as structure that the sources do not explain."
    )
    too_many_sources = _member("There are more sources than there is room for.")
    incomplete = _member(
        "The count is incomplete: the residual holds a peak that is stronger than the weakest "
        "source found."
    )
    too_crowded = _member(
        "The sources are too dense to count: most have a neighbour within their own width, or the "
        "residual is more like a crowd of them than like noise. Each may be a blend."
    )
    undersampled = _member(
        "The samples are too few for this spectrum: observed ones that were hidden from the fit "
        "were predicted badly, the filled ones are too unsure, or the schedule skips the start or "
        "a loud stretch. Measure more of them. For an array of little but noise, give noise_std."
    )
    aliased = _member(
        "The schedule is nearly regular, so it cannot tell each line from its aliases. Sample "
        "at irregular places, as a Poisson-gap schedule does."
    )
    splitting_absorbed = _member(
        "The shared function is far from flat, and no source stands alone to show its shape. It "
        "may have taken the place of a multiplet's splitting. Fit without it, or include a "
        "source that stands alone."
    )
    scattered_phase = _member(
        "The lines do not share one phase and delay, so their areas do not add up. The decay may "
        "be an echo, or hold folded lines or spurs. recover with damped gives each its own phase."
    )
    negative_line = _member(
        "A line points down, and areas were held positive. Ask for signed ones."
    )
    clipped = _member(
        "The receiver was overloaded: the largest samples are cut off at a limit, which distorts "
        "every line. Measure again at a lower gain."
    )
    swamped = _member(
        "One line, such as the solvent's, is so strong that its misfit rivals all the others. "
        "Suppress it, or improve the shim."
    )
    first_path_unsure = _member(
        "The first echo may not be the first path: the samples before it hold more than noise, or "
        "those under it hold too little. Give the pulse, or a gate that opens on noise alone."
    )
    bent_source = _member(
        "Close sources fit no better than one whose frequency drifts or whose shape is wrong. "
        "Give the rank if you know it, or use damped or a family that has that shape."
    )
    growing_source = _member(
        "A damped source grows along the record, so it probably patches another's shape, or noise. "
        "If it is real, give noise_std."
    )
    found_once = _member(
        "Only one guess of the shared function led to the best fit, so a better one may exist. "
        "Raise the effort, or give noise_std (0 for exact data)."
    )
    out_of_range = _member(
        "A source lies beyond [0, 1), where these positions do not let τ wrap. Give the positions "
        "in a smaller step, or shift the data in frequency."
    )
    span_too_wide = _member(
        "The positions span more bins than a traced call searches. Close over them, so that they "
        "are constants, or give them in a larger step."
    )
    misshapen = _member(
        "Spots do not have the expected shape. They look like hot pixels, cosmic rays or blends, "
        "or the point spread function is another."
    )
    ridge_or_edge = _member(
        "Spots do not fall away in every direction. They look like an edge, a fringe or a hot "
        "column."
    )
    wrong_psf = _member(
        "The point spread function does not fit the isolated spots, so their places and depths are "
        "biased. Measure it again, on this microscope and in this channel."
    )
    unverified = _member(
        "This is the direct fit's best answer, but its quick checks cannot vouch for it. Run "
        "recover with the same arguments, which searches further and names any cause for doubt."
    )


# The results that several functions give say only what happened. Here is what each caller can do.
ADVICE = {
    "recover": {
        "max_steps": "Check the rank, raise a solver's max_steps, or leave solver as None.",
        "shift_absorbed": "Use a smaller basis, or one whose functions are all centred.",
        "merged_sources": "Lower the rank, or measure a wider band with less noise.",
        "weak_source": "Lower the rank, or leave it out to have the sources counted.",
        "poor_fit": "Raise the rank or the effort, or check the basis, damped and noise_std.",
        "unexplained": "Raise the rank, or check the basis, damped and background.",
        "too_many_sources": "Raise max_rank, or narrow the dynamic range.",
        "incomplete": "Give noise_std or the rank, or check the model of the sources' shape.",
        "too_crowded": "Give noise_std, or measure a longer record or a wider band.",
    },
    "solver": {"max_steps": "Raise max_steps, check the rank, or use recover."},
    "lines": {
        "merged_sources": "Their sum still holds.",
        "weak_source": "Take more scans.",
        "unexplained": "Check that this is a pulse-and-acquire decay.",
    },
    "echoes": {
        "merged_sources": "Use a shorter pulse, or average more traces.",
        "weak_source": "Narrow the dynamic range, or average more traces.",
        "poor_fit": "Check the pulse and the noise level.",
        "unexplained": "Give the pulse, or a gate around the echoes.",
        "incomplete": "Give the pulse, or narrow the dynamic range.",
        "too_crowded": "Give the pulse, or a gate with a quiet stretch in it.",
    },
    "spots": {
        "zero_data": "Check the frame and its offset.",
        "merged_sources": "Keep the trusted spots, or switch fewer emitters on.",
        "weak_source": "Keep the trusted spots.",
        "too_many_sources": "Raise max_spots if you gave it, or switch fewer emitters on.",
        "incomplete": "Check the point spread function and the gain.",
        "too_crowded": "Switch fewer emitters on.",
        "misshapen": "Keep the trusted spots, and check the focus.",
        "ridge_or_edge": "Keep the trusted spots, or subtract the stack's median.",
    },
}

NAMES = np.array(list(Result._name_to_item))
OK_NAMES = ("converged", "converged_absolute", "stationary")


def is_ok(result: Result) -> Bool[Array, "*batch"]:
    return functools.reduce(operator.or_, (result == getattr(Result, name) for name in OK_NAMES))


def first_that_holds(*cases: tuple[Bool[ArrayLike, "..."], Result], otherwise: Result) -> Result:
    """Conditions may be arrays, which give an array of results."""
    for holds, result in reversed(cases):
        otherwise = jax.tree.map(functools.partial(jnp.where, holds), result, otherwise)
    return otherwise


def results_at(results: Maybe, index: Any) -> Maybe:
    """Index an array of results. `results[index]` would look up a message."""
    return jax.tree.map(lambda codes: codes[index], results)


def repeated(result: Result, count: int) -> Result:
    return jax.tree.map(lambda code: np.full(count, code), result)


def stacked(results: Sequence[Result]) -> Result:
    codes = np.array([each._value for each in results], np.int32)
    return jax.tree.map(lambda _: codes, Result.converged)


def reported(result: Result, of_all: Result | None, of_shown: Result | None) -> Result:
    """An answer's result when only some of its sources are shown: doubts about the rest lapse."""
    name, shown = result_name(result), [n for n in names_of(of_shown) if n not in OK_NAMES]
    if name not in names_of(of_all) or name in shown or not names_of(of_shown):
        return result
    return getattr(Result, shown[0] if shown else "converged")


def result_name(result: Result) -> str | np.ndarray:
    """The name of a result, such as "converged"; an array of names for a batch."""
    names = NAMES[np.asarray(result._value)]
    return names if names.ndim else str(names)


def names_of(results: Result | None) -> list[str]:
    """The names in a row of results."""
    return [] if results is None else list(map(str, result_name(results)))


def result_message(result: Result, caller: str = "") -> str:
    advice = ADVICE.get(caller, {}).get(str(result_name(result)), "")
    return f"{Result[result]} {advice}".strip()  # type: ignore[misc]
