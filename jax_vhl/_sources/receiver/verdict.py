"""Whether each user's message can be trusted, and whether each of its paths can.

A message rests on all of its user's paths together, so a weak path casts no doubt on it. As in
`recover`, the first case that holds decides, and comparisons are written so that NaN fails.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.chance import FALSE_ALARM
from ..._core.linalg import abs2, argmax, einsum, safe_sqrt, scale, tiny
from ..._core.results import Result, first_that_holds, is_ok, results_at
from ..._operators.exponentials import steering
from ..._operators.fourier import wrap
from ..._operators.peaks import peak_near
from ..detector.thresholds import allowed_cost, at_least_rounding
from ..fit.information import Information, is_singular, singular_limit
from ..fit.refinement import SourceFit
from ..models.spectra import coordinates, energy_map
from ..models.users import SAME_FIT, user_of
from ..problem import FitProblem
from ..verdict.rules import CROWDED_SHARE, RIVAL_MARGIN, SIGNIFICANT, source_cases
from .candidates import candidates
from .errors import message_variances, variance_of
from .search import COUNTED
from .statistics import Noise, are_detected, degrees_of_freedom, parts_of, path_level, user_energies

# The largest relative error of a message that is trusted. Beyond it the error is far from linear in
# the noise, so `h_std` is no longer a guide. Chosen by judgement.
LARGEST_MESSAGE_ERROR = 0.5


class Verdict(NamedTuple):
    """All of the users' estimates that has no derivative.

    Attributes:
        of_users: the result of each user's message.
        of_paths: the result of each slot's path.
        missed: whether the residual holds a clear path of each user.
        missed_tau: the delay of that path.
        unexplained: the share of ‖y‖ that those paths hold.
        is_minimum: whether the fit converged and determines every path, so that it has derivatives.
    """

    of_users: Result
    of_paths: Result
    missed: Bool[Array, " users"]
    missed_tau: Float[Array, "users dims"]
    unexplained: Float[Array, ""]
    is_minimum: Bool[Array, ""]


def _rival_losses(problem: FitProblem, fit: SourceFit) -> Float[Array, " users"]:
    """The least share of each user's signal that is lost if it is explained in another way.

    The other ways are another user's codes at any delay, and the user's own codes at a delay that
    is off by a width or more. Under random codes most of the signal is lost. Under periodic or
    smooth codes, a periodic mask, or codes that two users have in common, little or nothing is.
    """
    model, atoms = parts_of(problem.given(fit.sources))
    codes = scale(atoms.bases.rows, atoms.weights)
    widths = fit.width[0] / problem.units

    def explained(waveform: Complex[Array, "*grid"], basis: Array, is_own: Array) -> Array:
        energy = energy_map(basis, waveform[None])
        offsets = coordinates(energy.shape, energy.dtype)
        is_near = [jnp.minimum(u, 1 - u) < 0.99 * widths[axis] for axis, u in enumerate(offsets)]
        is_same_fit = is_own & functools.reduce(jnp.logical_and, is_near)
        tau = peak_near(jnp.sqrt(energy), argmax(jnp.where(is_same_fit, 0, energy)))
        shifted = basis * steering(tau[None], model.shape)
        return abs2(einsum("s...,...->s", shifted.conj(), waveform)).sum()

    def loss(user: Int[Array, ""]) -> Array:
        waveform = scale(atoms.waveforms[user], atoms.weights)
        by_basis = jax.vmap(explained, (None, 0, 0))(
            waveform, codes, np.arange(model.users) == user
        )
        return 1 - by_basis.max() / (abs2(waveform).sum() + tiny(waveform))

    return lax.map(loss, jnp.arange(model.users))


def _path_results(
    problem: FitProblem, fit: SourceFit, fisher: Information, variance: Array, losses: Array
) -> Result:
    """Whether each path is real, told apart from its user's others, and pinned down."""
    theta, _, active, _ = fit.sources
    is_weak = ~(Noise.of(problem, fit).of_fitted(fisher.likelihood_ratio) > path_level(problem))
    is_precise = variance * fisher.variance < (fit.width / 2) ** 2
    is_regular = fisher.variance * fisher.sensitivity < singular_limit(theta)
    is_determined = (is_precise & is_regular).all(1) & ~is_singular(fisher, active)
    apart = problem.apart(theta, theta[fisher.nearest])
    has_neighbour = active[fisher.nearest] & (active.sum() > 1)
    distance = jnp.where(has_neighbour, (apart / fit.width).max(1), jnp.inf)
    is_resolved = (apart**2 > SIGNIFICANT**2 * variance * fisher.gap_variance).any(1)
    has_rival = losses[user_of(theta)] * fisher.energy < RIVAL_MARGIN * variance
    return first_that_holds(
        *source_cases(is_weak, fisher.nearest, distance, is_resolved, is_determined),
        (has_rival, Result.ambiguous),
        otherwise=Result.converged,
    )


def verdict(
    problem: FitProblem,
    fit: SourceFit,
    fisher: Information,
    quotas: Int[Array, " users"],
    has_converged: Bool[Array, ""],
) -> Verdict:
    """Judge the best fit of a search for these quotas."""
    model, _ = parts_of(problem)
    samples, sources = problem.samples, fit.sources
    membership = model.membership(sources)
    has_paths, is_counted = membership.any(1), quotas == COUNTED

    # The fit as a whole, and what it leaves.
    dof, noise = degrees_of_freedom(problem, sources), Noise.of(problem, fit)
    variance = at_least_rounding(problem, variance_of(problem, fit))
    is_explained = fit.cost <= allowed_cost(problem, dof)
    left_out = candidates(problem, sources, noise)
    missed = left_out.margin(problem, noise, FALSE_ALARM) > 0
    structure = jnp.minimum(jnp.where(missed, left_out.energy, 0).sum(), fit.cost)

    # Each user's message.
    energies, losses = user_energies(problem, sources), _rival_losses(problem, fit)
    relative_variances = message_variances(problem, fit).sum(1)
    is_regular = relative_variances * energies < singular_limit(fit.cost)
    is_precise = variance * relative_variances < LARGEST_MESSAGE_ERROR**2
    has_rival = (losses < SAME_FIT) | (losses * energies < RIVAL_MARGIN * variance)
    weakest = jnp.where(membership, fisher.likelihood_ratio, jnp.inf).min(1)
    of_users = first_that_holds(
        (problem.result != Result.converged, problem.result),
        (~jnp.isfinite(fit.cost), Result.diverged),
        (dof <= 0, Result.too_few_samples),
        (samples.noise_known & ~is_explained, Result.poor_fit),
        (has_paths & ~are_detected(problem, fit), Result.weak_source),
        (has_paths & has_rival, Result.ambiguous),
        (has_paths & ~is_regular, Result.not_unique),
        (has_paths & ~is_precise, Result.weak_source),
        (missed & (is_counted | (left_out.energy > weakest)), Result.incomplete),
        (structure > problem.signal_energy / 2, Result.unexplained),
        (~has_converged, Result.max_steps),
        ((dof < CROWDED_SHARE * problem.observed) & ~is_explained, Result.unconfirmed),
        otherwise=Result.converged,
    )
    of_users = jax.tree.map(lambda codes: jnp.broadcast_to(codes, model.users), of_users)

    own_results = _path_results(problem, fit, fisher, variance, losses)
    of_its_user = results_at(of_users, user_of(sources.theta))
    is_negligible = ~(fisher.likelihood_ratio > samples.exact_cost)
    is_undetermined = (is_negligible | is_singular(fisher, sources.active)) & sources.active
    is_usable = (problem.result == Result.converged) & jnp.isfinite(fit.cost)
    is_minimum = is_usable & has_converged & (dof > 0) & is_regular.all() & ~is_undetermined.any()
    return Verdict(
        of_users=of_users,
        of_paths=first_that_holds((~is_ok(of_its_user), of_its_user), otherwise=own_results),
        missed=missed & is_usable,
        missed_tau=jnp.where((missed & is_usable)[:, None], wrap(left_out.tau), 0),
        unexplained=jnp.where(is_usable, safe_sqrt(structure), 0),
        is_minimum=is_minimum,
    )
