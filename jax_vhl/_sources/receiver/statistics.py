"""The tests that tell a path, or a whole user, from noise.

Each is a generalised likelihood-ratio test. Its statistic is the energy that is explained, in noise
variances. Its threshold is the energy that noise alone would reach, at a stated false-alarm rate.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.chance import FALSE_ALARM
from ..._core.linalg import abs2, scale
from ..detector.thresholds import PLACES_PER_BIN
from ..fit.refinement import SourceFit
from ..models.base import Sources
from ..models.messages import MessageAtoms, Messages
from ..problem import FitProblem
from ..samples import LEAST_DOF

# The logarithm of the least probability that a threshold is computed for. Derived: it is about the
# smallest number in double precision.
LEAST_LOG_PROBABILITY = -690.0
# A message is trusted only if its statistic passes the threshold by this factor. Just above the
# threshold, a fit often holds a part of the signal and a part of the noise, and its error bars are
# too small. Tuned on the coverage of `h_std`, which benchmarks/users.py (symbols) measures.
TRUSTED_MARGIN = 1.15


def parts_of(problem: FitProblem) -> tuple[Messages, MessageAtoms]:
    """The problem's model and atoms, under the types that they have in the receiver."""
    assert isinstance(problem.model, Messages) and isinstance(problem.atoms, MessageAtoms)
    return problem.model, problem.atoms


def noise_level(problem: FitProblem, unknowns: int, paths: int, false_alarm: float) -> float:
    """The energy, in noise variances, that some user's paths take from noise at this rate.

    At fixed delays the energy follows a gamma law, whose shape is the number of complex `unknowns`.
    The false-alarm rate is divided among the users, and among all choices of their `paths` delays.
    """
    from scipy.special import gammainccinv

    model, _ = parts_of(problem)
    places = PLACES_PER_BIN**model.dims * math.prod(model.shape)
    log_choices = math.log(model.users) + paths * math.log(places) - math.lgamma(paths + 1)
    log_probability = max(math.log(false_alarm) - log_choices, LEAST_LOG_PROBABILITY)
    return float(gammainccinv(unknowns, math.exp(log_probability)))


def path_level(problem: FitProblem, false_alarm: float = FALSE_ALARM) -> float:
    """The threshold for one more path of a user whose message is known."""
    return noise_level(problem, len(problem.samples.y), 1, false_alarm)


def user_levels(
    problem: FitProblem, paths: Int[Array, " users"], most: int
) -> Float[Array, " users"]:
    """The threshold for each user's whole signal, given its number of paths, up to `most`."""
    model, _ = parts_of(problem)
    channels = len(problem.samples.y)
    table = [
        [
            noise_level(problem, length - 1 + k * channels, k, FALSE_ALARM)
            for k in range(1, most + 1)
        ]
        for length in model.lengths
    ]
    levels = jnp.asarray(table, problem.samples.weights.dtype)
    return levels[np.arange(model.users), jnp.maximum(paths - 1, 0)]


def degrees_of_freedom(problem: FitProblem, sources: Sources) -> Float[Array, ""]:
    """The samples less the unknowns. Each message has one unknown less, which the gains hold."""
    model, _ = parts_of(problem)
    return problem.degrees_of_freedom(sources) + model.membership(sources).any(1).sum()


class Noise(NamedTuple):
    """The noise that a fit leaves, against which energies are judged."""

    cost: Float[Array, ""]  # the fit's, or that of the given noise or of rounding if that is more
    dof: Float[Array, ""]

    @staticmethod
    def of(problem: FitProblem, fit: SourceFit) -> "Noise":
        samples = problem.samples
        dof = jnp.maximum(degrees_of_freedom(problem, fit.sources), LEAST_DOF)
        given = jnp.where(samples.noise_known, dof * samples.noise_variance, 0)
        # Rounding errors are not white: all their energy may lie along one path.
        rounding = jnp.maximum(samples.exact_cost, dof * samples.rounding**2)
        return Noise(jnp.maximum(fit.cost, jnp.maximum(given, rounding)), dof)

    def of_fitted(self, energy: Array) -> Array:
        """The statistic of something whose removal would raise the cost by `energy`.

        With many degrees of freedom it is the energy over the noise variance. With few, the
        logarithm allows for the error in that variance.
        """
        return self.dof * jnp.log1p(energy / self.cost)

    def of_unfitted(self, energy: Array) -> Array:
        """The statistic of something whose addition would lower the cost by `energy`."""
        return -self.dof * jnp.log1p(-jnp.minimum(energy / self.cost, 1 - 1e-6))


def user_energies(problem: FitProblem, sources: Sources) -> Float[Array, " users"]:
    """The energy of each user's fitted signal, with the samples' weights."""
    _, atoms = parts_of(problem.given(sources))
    responses = atoms.responses(atoms.at(sources.theta), sources)
    signals = responses * scale(atoms.waveforms, atoms.weights)[:, None]
    return abs2(signals).reshape(len(signals), -1).sum(1)


def _joint_statistic(problem: FitProblem, noise: Noise, energy: Array, unknowns: Array) -> Array:
    """The statistic of users whose signals have this energy, and this number of unknowns."""
    # Were they removed, the others' unknowns would take their share of that energy.
    kept_share = jnp.minimum((noise.dof + unknowns) / problem.observed, 1)
    # Bartlett's correction gives the likelihood ratio the gamma law that the thresholds assume.
    return (noise.dof + unknowns / 2) * jnp.log1p(kept_share * energy / noise.cost)


def user_sizes(problem: FitProblem, fit: SourceFit) -> tuple[Array, Array, Array]:
    """Each user's energy, number of unknowns, and threshold. They are zero if it has no paths."""
    model, _ = parts_of(problem)
    paths = model.membership(fit.sources).sum(1)
    unknowns = np.array(model.lengths) - 1 + paths * (problem.samples.channels + model.p / 2)
    levels = user_levels(problem, paths, len(fit.width))
    energies = user_energies(problem, fit.sources)
    return energies, jnp.where(paths > 0, unknowns, 0), jnp.where(paths > 0, levels, 0)


def are_detected(problem: FitProblem, fit: SourceFit) -> Bool[Array, " users"]:
    """Which users have a signal that noise could not have given, if all the others are real."""
    energies, unknowns, levels = user_sizes(problem, fit)
    return _joint_statistic(problem, Noise.of(problem, fit), energies, unknowns) > levels


def are_detected_together(problem: FitProblem, fit: SourceFit) -> Bool[Array, " users"]:
    """Which users have a signal that noise could not have given, even if the weaker ones are noise.

    Users that are fitted to noise take it out of the residual, and so make each other look real. So
    this is a step-up test: for each k, the k weakest users are tested as one against the sum of
    their thresholds. All of the largest group that fails are in doubt, except any that passes its
    own test with the rest of that group put back into the residual.
    """
    energies, unknowns, levels = user_sizes(problem, fit)
    levels = TRUSTED_MARGIN * levels
    noise = Noise.of(problem, fit)
    is_in_group = energies <= energies[:, None]  # Row u holds user u and all weaker ones.

    def of_groups(values: Array) -> Array:
        return jnp.where(is_in_group, values, 0).sum(1)

    # Users whose signals cancel cannot together explain more than the whole fit does.
    explained = jnp.minimum(of_groups(energies), problem.signal_energy - fit.cost)
    statistics = _joint_statistic(problem, noise, explained, of_groups(unknowns))
    is_in_doubt = (is_in_group & ~(statistics > of_groups(levels))[:, None]).any(0)
    others_energy = jnp.where(is_in_doubt, energies, 0).sum() - energies
    others_unknowns = jnp.where(is_in_doubt, unknowns, 0).sum() - unknowns
    with_others = Noise(noise.cost + others_energy, noise.dof + others_unknowns)
    stands_alone = _joint_statistic(problem, with_others, energies, unknowns) > levels
    return are_detected(problem, fit) & (~is_in_doubt | stands_alone)
