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


def are_detected(problem: FitProblem, fit: SourceFit) -> Bool[Array, " users"]:
    """Which users have a signal that noise could not have given."""
    model, _ = parts_of(problem)
    paths = model.membership(fit.sources).sum(1)
    noise = Noise.of(problem, fit)
    # Were a user removed, the others' unknowns would take their share of its energy.
    own_unknowns = np.array(model.lengths) - 1 + paths * (problem.samples.channels + model.p / 2)
    kept_share = jnp.minimum((noise.dof + own_unknowns) / problem.observed, 1)
    statistic = noise.of_fitted(kept_share * user_energies(problem, fit.sources))
    return (paths > 0) & (statistic > user_levels(problem, paths, len(fit.width)))
