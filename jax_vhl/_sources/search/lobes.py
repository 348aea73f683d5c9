"""The choice among the lobes of the spectral window, for samples that come in clusters.

The spectral window is the Fourier transform of the sampling pattern. Clusters give it sidelobes
that are nearly as high as its main lobe, so the cost has a local minimum at each such fringe or
alias of a source (VanderPlas, 2018, "Understanding the Lomb–Scargle periodogram", section 4). Each
source is therefore tried on its other high lobes, with all sources fitted again, until none moves.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.chance import CLEARLY, FALSE_ALARM, gamma_quantile
from ..._core.lapack import cho_solve, cholesky
from ..._core.linalg import abs2, epsilon, huge, tiny
from ..._core.results import Result
from ..._core.transforms import select
from ..detector.thresholds import peak_level
from ..fit.refinement import FitSettings, SourceFit, refine
from ..models.base import LobedAtoms, Theta
from ..problem import FitProblem
from ..samples import LEAST_DOF
from . import moves
from .rivals import Rivals, compare

# The number of other lobes on which a source is fitted. Chosen by judgement, as the most nearest
# neighbours that a fringe has in a plane.
LOBES = 6
# On this number of the highest, it is also fitted with a second source moved. Chosen by judgement.
PAIRED_LOBES = 4
# Two places are coupled if their atoms overlap by this share of their energy. Chosen by judgement.
COUPLED = 0.1
# The most passes over the sources. Chosen by judgement.
MOST_PASSES = 24
# A lobe is ruled out if the best one is e^this times as likely. Derived: with equal priors, it then
# has a posterior probability under the false-alarm rate.
LOG_ODDS = -math.log(FALSE_ALARM)

# The ridge, in machine epsilons, that lets nearly equal lobes be fitted together. Chosen by
# judgement.
RIDGE_EPSILONS = 100


def rival_margin(problem: FitProblem, dof: Array) -> Float[Array, ""]:
    """The extra cost, in noise variances, beyond which another lobe is ruled out.

    With the noise level unknown, the odds of two fits are the ratio of their costs to the power of
    the degrees of freedom.
    """
    dof = jnp.maximum(dof, LEAST_DOF)
    return jnp.where(problem.samples.noise_known, LOG_ODDS, dof * jnp.expm1(LOG_ODDS / dof))


class Choice(NamedTuple):
    """The best fit so far. `drift` is as `refine` gives it, and a count keeps no `rivals`."""

    fit: SourceFit
    drift: Float[Array, " r"]
    rivals: Rivals | None


class _Trials(NamedTuple):
    """The starts of the fits that test one source, of which only those that are wanted are run."""

    theta: Float[Array, "m r columns"]
    is_wanted: Bool[Array, " m"]


def _coupling(problem: FitProblem, theta: Theta) -> Float[Array, "r r"]:
    """The squared overlap of each two sources' atoms and derivatives, from 0 to 1.

    With the derivatives, it does not vanish between the fringes of the window.
    """
    blocks = abs2(problem.atoms.gram_matrix(problem.atoms.at(theta))).sum((0, 2, 3, 5))
    norms = jnp.sqrt(blocks.diagonal())
    return blocks / (norms[:, None] * norms + tiny(norms))


def _trials(
    problem: FitProblem, atoms: LobedAtoms, fit: SourceFit, slot: Array, only_aliases: bool
) -> _Trials:
    """Put the source in this slot on each of its other lobes, alone and with a partner.

    The partner is the source that is most closely coupled to it. Two such sources can make up for
    each other's wrong lobes, so it moves by the same step, and by the opposite one.
    """
    theta, _, active, _ = fit.sources
    dims = problem.model.dims
    is_tested = jnp.arange(len(theta)) == slot
    others = fit.sources._replace(active=active & ~is_tested)
    tau, energy = atoms.other_lobes(problem.residual(others), theta[slot], LOBES)
    steps = jnp.pad(tau - theta[slot, :dims], ((0, 0), (0, theta.shape[1] - dims)))

    # A lobe far below the threshold of detection is no rival to a source that passes it.
    is_wanted = energy > (peak_level(problem) - LOG_ODDS) * fit.cost / problem.observed
    if only_aliases:
        places = jnp.concatenate([theta[slot][None], theta[slot] + steps])
        is_wanted &= atoms.overlaps(places)[0, 1:] > COUPLED

    coupling = jnp.where(others.active, _coupling(problem, theta)[slot], 0)
    is_partner = jnp.arange(len(theta)) == coupling.argmax()
    lobe = np.r_[:LOBES, :PAIRED_LOBES, :PAIRED_LOBES]
    partner_sign = np.repeat([0, 1, -1], [LOBES, PAIRED_LOBES, PAIRED_LOBES])
    signs = jnp.where(is_tested[None], 1, jnp.where(is_partner[None], partner_sign[:, None], 0))
    moved = theta[None] + signs[..., None].astype(theta.dtype) * steps[lobe, None]

    is_wanted = is_wanted[lobe] & ((partner_sign == 0) | (coupling.max() > COUPLED))
    bounds = problem.model.bounds()
    if bounds is not None:
        low, high = (jnp.asarray(bound, theta.dtype)[None, None] for bound in bounds)
        is_outside = ((moved < low) | (moved > high))[..., :dims].any(-1)
        is_wanted &= ~(is_outside & (signs != 0)).any(1)
    return _Trials(moved, is_wanted)


def _lacks_fit(problem: FitProblem, fit: SourceFit, places: Theta) -> Bool[Array, ""]:
    """Whether sources at all these places together would explain more of the residual than noise.

    Two sources can sit on wrong lobes from which no trial leads away. What they leave then lies in
    the span of their lobes. For noise, the log-likelihood ratio of m further coefficients follows a
    gamma law of shape m, after Bartlett's correction.
    """
    atoms = problem.atoms
    tables = atoms.at(places)
    products = atoms.correlations(tables, problem.residual(fit.sources))[0][:, 0]
    products = products.reshape(len(products), -1).T
    size = len(products)
    gram = atoms.gram_matrix(tables)[0, :, :, 0].reshape(size, size)
    ridge = RIDGE_EPSILONS * epsilon(fit.cost) * jnp.eye(size, dtype=gram.dtype)
    explained = (products.conj() * cho_solve(cholesky(gram + ridge), products)).real.sum()
    dof, m = problem.degrees_of_freedom(fit.sources), products.size
    log_ratio = -(dof - m / 2) * jnp.log1p(-jnp.minimum(explained / fit.cost, 1))
    is_testable = (dof > m) & (fit.cost > problem.samples.exact_cost)
    return is_testable & (log_ratio > gamma_quantile(m, CLEARLY))


class _TrialState(NamedTuple):
    """The state between two fits that test one source."""

    best: Choice
    is_left: Bool[Array, " m"]
    has_moved: Bool[Array, ""]


def _run_trials(
    problem: FitProblem, start: Choice, trials: _Trials, settings: FitSettings
) -> _TrialState:
    """Fit from each trial that is wanted, keep the best fit, and note the others as its rivals."""

    def run_next(state: _TrialState) -> _TrialState:
        best, index = state.best, state.is_left.argmax()
        sources = start.fit.sources._replace(theta=trials.theta[index])
        fit, drift = refine(problem, start.fit._replace(sources=sources), settings)
        negligible = settings.tolerance * best.fit.cost + problem.samples.rounding**2
        is_better = fit.cost < best.fit.cost - negligible
        winner, winner_drift = select(is_better, (fit, drift), (best.fit, best.drift))
        rivals = best.rivals
        if rivals is not None:
            loser = select(is_better, best.fit, fit)
            compared, _ = compare(problem, winner, loser, rivals, is_better)
            rivals = select(fit.cost < huge(fit.cost), compared, rivals)
        return _TrialState(
            best=Choice(winner, winner_drift, rivals),
            is_left=state.is_left.at[index].set(False),
            has_moved=state.has_moved | is_better,
        )

    state = _TrialState(start, trials.is_wanted, has_moved=jnp.array(False))
    return lax.while_loop(lambda now: now.is_left.any(), run_next, state)


class _PassState(NamedTuple):
    """The state between the tests of two sources."""

    best: Choice
    tests: Int[Array, ""]
    tests_left: Int[Array, ""]  # until every source has been tested since the last move
    lacks_fit: Bool[Array, " r"]  # as each source's last test found


def choose_lobes(
    problem: FitProblem, start: Choice, settings: FitSettings, *, only_aliases: bool
) -> Choice:
    """Move sources to better lobes for as long as that lowers the cost.

    It returns `start` unless the window has high lobes.

    Args:
        problem: the problem that was fitted, whose atoms are `LobedAtoms`.
        start: the fit to begin with.
        settings: of each refinement. Its ridge must be the one under which `start` was fitted.
        only_aliases: whether a source may move only to places that are coupled to its own. That
            keeps a weak source of a count from jumping to the misfit of a strong one.
    """
    atoms = problem.atoms
    assert isinstance(atoms, LobedAtoms)
    active = start.fit.sources.active
    rank = moves.count(start.fit.sources)

    def test_next_source(state: _PassState) -> _PassState:
        slot = jnp.argmax(active & (moves.ranking(~active) == state.tests % rank))
        trials = _trials(problem, atoms, state.best.fit, slot, only_aliases)
        tested = _run_trials(problem, state.best, trials, settings)
        tests_left = jnp.where(tested.has_moved, rank, state.tests_left - 1)
        lacks_fit = state.lacks_fit
        if start.rivals is not None:
            fit = state.best.fit
            places = jnp.concatenate([fit.sources.theta[slot][None], trials.theta[:LOBES, slot]])
            lacks_fit = lacks_fit.at[slot].set(_lacks_fit(problem, fit, places))
        return _PassState(tested.best, state.tests + 1, tests_left, lacks_fit)

    is_needed = atoms.has_high_lobes & (problem.result == Result.converged)
    is_needed &= jnp.isfinite(start.fit.cost) & (problem.degrees_of_freedom(start.fit.sources) > 0)
    state = lax.while_loop(
        lambda now: (now.tests_left > 0) & (now.tests < MOST_PASSES * rank),
        test_next_source,
        _PassState(start, jnp.int32(0), jnp.where(is_needed, rank, 0), jnp.zeros_like(active)),
    )
    best = state.best
    if best.rivals is None:
        return best
    # If sources were still moving, or several leave more than noise, then lobes that were not
    # reached may be better. The search for a lone source reaches them all.
    is_in_doubt = (state.tests_left > 0) | (state.lacks_fit & (rank > 1))
    cost = jnp.where(is_in_doubt, best.fit.cost, best.rivals.cost)
    return best._replace(rivals=best.rivals._replace(cost=cost))
