"""`Result`, the form of an `Outcome` that can pass through `jit`, `vmap` and loops.

A result is a pytree with one leaf: the member's index, or an array of indices for a batch of trials
or a row of sources. The names and messages come from outcomes.py.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .outcomes import ADVICE as ADVICE
from .outcomes import OK_NAMES as OK_NAMES
from .outcomes import Outcome, explanation, first_fault

OptionalResult = TypeVar("OptionalResult", bound="Result | None")


def _member(outcome: Outcome) -> "Result":
    """Equinox turns each message into a member, which a type checker cannot see."""
    return cast("Result", outcome.value)


class Result(eqx.Enumeration):
    """Why a computation ended. `Result[result]` is the message, `result_name(result)` the name."""

    # The members are spelt out so that type checkers and editors know them.
    converged = _member(Outcome.converged)
    converged_absolute = _member(Outcome.converged_absolute)
    stationary = _member(Outcome.stationary)
    max_steps = _member(Outcome.max_steps)
    diverged = _member(Outcome.diverged)
    projection_active = _member(Outcome.projection_active)
    solver_failed = _member(Outcome.solver_failed)
    rank_exceeded = _member(Outcome.rank_exceeded)
    nonfinite_input = _member(Outcome.nonfinite_input)
    invalid_noise = _member(Outcome.invalid_noise)
    zero_data = _member(Outcome.zero_data)
    rank_deficient_basis = _member(Outcome.rank_deficient_basis)
    too_few_samples = _member(Outcome.too_few_samples)
    not_unique = _member(Outcome.not_unique)
    shift_absorbed = _member(Outcome.shift_absorbed)
    ambiguous = _member(Outcome.ambiguous)
    merged_sources = _member(Outcome.merged_sources)
    weak_source = _member(Outcome.weak_source)
    poor_fit = _member(Outcome.poor_fit)
    low_precision = _member(Outcome.low_precision)
    unconfirmed = _member(Outcome.unconfirmed)
    unexplained = _member(Outcome.unexplained)
    too_many_sources = _member(Outcome.too_many_sources)
    incomplete = _member(Outcome.incomplete)
    too_crowded = _member(Outcome.too_crowded)
    undersampled = _member(Outcome.undersampled)
    aliased = _member(Outcome.aliased)
    splitting_absorbed = _member(Outcome.splitting_absorbed)
    scattered_phase = _member(Outcome.scattered_phase)
    negative_line = _member(Outcome.negative_line)
    clipped = _member(Outcome.clipped)
    swamped = _member(Outcome.swamped)
    first_path_unsure = _member(Outcome.first_path_unsure)
    bent_source = _member(Outcome.bent_source)
    growing_source = _member(Outcome.growing_source)
    found_once = _member(Outcome.found_once)
    out_of_range = _member(Outcome.out_of_range)
    span_too_wide = _member(Outcome.span_too_wide)
    misshapen = _member(Outcome.misshapen)
    ridge_or_edge = _member(Outcome.ridge_or_edge)
    wrong_psf = _member(Outcome.wrong_psf)
    unverified = _member(Outcome.unverified)
    no_verdict = _member(Outcome.no_verdict)


# The members' names, by index.
NAMES = np.array(list(Result._name_to_item))


def is_ok(result: Result) -> Bool[Array, "*batch"]:
    """Whether the answer can be used, for each entry of the result. It can be traced."""
    return functools.reduce(operator.or_, (result == getattr(Result, name) for name in OK_NAMES))


def first_that_holds(*cases: tuple[Bool[ArrayLike, "..."], Result], otherwise: Result) -> Result:
    """The result of the first (condition, result) pair whose condition is true, or `otherwise`.

    It can be traced. Conditions may be arrays, which give an array of results.
    """
    chosen = otherwise
    for holds, result in reversed(cases):
        chosen = jax.tree.map(functools.partial(jnp.where, holds), result, chosen)
    return chosen


def results_at(results: OptionalResult, index: Any) -> OptionalResult:
    """Index an array of results, as `results[index]` would index an ordinary array."""
    return jax.tree.map(lambda codes: codes[index], results)


def repeated(result: Result, count: int) -> Result:
    """A row of `count` copies of one concrete result."""
    return jax.tree.map(lambda code: np.full(count, code), result)


def as_result(outcome: Outcome) -> Result:
    """The member of `Result` that stands for an outcome."""
    return getattr(Result, outcome.name)


def as_results(outcomes: Sequence[Outcome]) -> Result:
    """A row of results, with an entry for each outcome."""
    codes = np.array([as_result(each)._value for each in outcomes], np.int32)
    return jax.tree.map(lambda _: codes, Result.converged)


def result_name(result: Result) -> str | np.ndarray:
    """The name of a result, such as "converged"; an array of names for a batch.

    Args:
        result: the `result` or the `results` of an answer. It cannot be a traced value.
    """
    names = NAMES[np.asarray(result._value)]
    return names if names.ndim else str(names)


def names_of(results: Result | None) -> list[str]:
    """The names in a row of concrete results. None is an empty row."""
    return [] if results is None else list(map(str, result_name(results)))


def outcome_of(result: Result) -> Outcome:
    """The outcome that one concrete result stands for."""
    return Outcome[str(result_name(result))]


def outcomes_of(results: Result | None) -> list[Outcome]:
    """The outcomes in a row of concrete results. None is an empty row."""
    return [Outcome[name] for name in names_of(results)]


def result_message(result: Result, caller: str = "") -> str:
    """A concrete result's message, followed by any advice that `ADVICE` has for the caller."""
    return explanation(outcome_of(result), caller=caller)


def result_of_subset(result: Result, of_all: Result | None, of_shown: Result | None) -> Result:
    """An answer's result when only some of its sources are shown.

    If the result is a doubt about a source that is not shown, it gives way to the first doubt
    about one that is, or to `converged`.

    Args:
        result: that of the whole answer.
        of_all: that of each source in the answer.
        of_shown: that of each source that is shown.
    """
    outcome = outcome_of(result)
    shown = outcomes_of(of_shown)
    comes_from_a_source = outcome in outcomes_of(of_all)
    is_a_shown_doubt = not outcome.ok and outcome in shown
    if not comes_from_a_source or is_a_shown_doubt or not shown:
        return result
    return as_result(first_fault(shown))
