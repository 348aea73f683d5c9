"""A model bound to samples: all that the fit, the search and the verdict know of a problem."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._core.linalg import abs2, scale
from .._core.results import Result
from .._core.transforms import select
from .._operators.fourier import wrapped_difference
from .models.base import Atoms, Model, ResidualScan, SharedAtoms, Sources, Theta
from .samples import Inputs, Samples, by_channel, prepare

if TYPE_CHECKING:
    from .fit.refinement import Fitter
    from .strategy import Strategy

# The standard deviation of the normal prior on each unknown of a smooth shared function, relative
# to that function's mean of 1. With no prior, the function could imitate a whole multiplet. Tuned;
# judged by benchmarks/shared.py (broadened, lorentzians).
SHARED_PRIOR_STD = 0.1
# A parameter within this number of units of a bound is on that bound. Chosen by judgement.
ON_BOUND = 1e-6
# The distance, in units, between sources whose tags differ. Any very large value would do.
FAR_APART = 1e6


class FitProblem(NamedTuple):
    """A least-squares problem: a model, its atoms on the samples, and the way to solve it."""

    model: Model
    atoms: Atoms
    samples: Samples
    strategy: "Strategy"

    @property
    def fitter(self) -> "Fitter":
        return self.strategy.fitter

    @property
    def signal_energy(self) -> Float[Array, ""]:
        """The energy that there is to explain, which is the cost with no sources."""
        return abs2(self.samples.without_background(self.samples.y)).sum()

    @property
    def prior_weight(self) -> ArrayLike:
        """The weight w in the objective log(cost) + w·‖shared unknowns‖².

        With the noise variance eliminated, the negative log-posterior is n·log(cost) plus
        ‖shared unknowns‖²/(2σ²), and the objective is that divided by n. Only a smooth shared
        function has a prior.
        """
        if not self.model.sharing.is_smooth:
            return 0.0
        return 1 / (2 * SHARED_PRIOR_STD**2 * self.observed)

    def penalty(self, sources: Sources) -> ArrayLike:
        """The factor exp(w·‖shared unknowns‖²), by which the prior multiplies the cost."""
        if sources.shared is None:
            return 1.0
        return jnp.exp(self.prior_weight * (sources.shared.values**2).sum())

    @property
    def shared_atoms(self) -> SharedAtoms:
        """The atoms, for a model that is known to have a shared function."""
        assert isinstance(self.atoms, SharedAtoms)
        return self.atoms

    def given(self, sources: Sources) -> "FitProblem":
        """The problem whose atoms include these sources' shared function, if they have one."""
        if sources.shared is None:
            return self
        return self._replace(atoms=self.shared_atoms.given(sources.shared))

    def with_shared_guess(self, sources: Sources, draw: Array) -> Sources:
        """Give empty slots guess number `draw` of the shared function, if the model needs one."""
        if sources.shared is None or not self.model.sharing.needs_guess:
            return sources
        y = self.samples.without_background(self.samples.y)
        guess = self.shared_atoms.shared_start(y, draw)
        return sources._replace(shared=select(sources.active.any(), sources.shared, guess))

    @property
    def result(self) -> Result:
        """Why the input cannot be solved, or `converged`."""
        of_samples = self.samples.result
        return Result.where(of_samples == Result.converged, self.atoms.result, of_samples)

    @property
    def units(self) -> Float[Array, " p"]:
        """The number of units in a change of 1 in each parameter."""
        return jnp.asarray(self.model.units(), self.samples.weights.dtype)

    @property
    def observed(self) -> Float[Array, ""]:
        """The number of observed samples in all channels, less the background's unknowns."""
        return self.samples.observed * self.samples.channels

    def linear_unknowns(self, theta: Theta) -> Float[Array, " r"]:
        """The number of each source's coefficients, in all channels together."""
        count = self.model.atom_count(theta) * self.samples.channels
        return jnp.broadcast_to(count, len(theta))

    def unknowns(self, theta: Theta) -> Float[Array, " r"]:
        """Each source's unknowns, in complex numbers: a real parameter counts as a half."""
        return self.linear_unknowns(theta) + self.model.p / 2

    def degrees_of_freedom(self, sources: Sources) -> Float[Array, ""]:
        """The observed samples less all the unknowns, both counted in complex numbers."""
        unknowns = self.unknowns(sources.theta)
        shared: ArrayLike = 0
        if sources.shared is not None:
            shared = sources.shared.is_used.sum(dtype=unknowns.dtype) / 2
        return self.observed - jnp.where(sources.active, unknowns, 0).sum() - shared

    def residual(self, sources: Sources, tables: Any = None) -> Complex[Array, "c *grid"]:
        """The weighted residual of the active sources. Pass their `tables` if they are at hand."""
        if tables is None:
            tables = self.atoms.at(sources.theta)
        coefficients = jnp.where(sources.active[:, None], sources.coefficients, 0)
        return self.samples.residual(self.given(sources).atoms.render(tables, coefficients))

    def scan(self, sources: Sources, turn: Array) -> tuple[Complex[Array, "c *grid"], ResidualScan]:
        """The residual of these sources, and the matched filter's output on it."""
        residual = self.residual(sources)
        return residual, self.given(sources).atoms.scan(residual, sources, turn)

    def moved(self, theta: Theta, step: Float[Array, "r p"]) -> Theta:
        """Add a step, which is given in units, to theta."""
        return theta + jnp.pad(step / self.units, ((0, 0), (0, self.model.tags)))

    def apart(self, a: Array, b: Array) -> Float[Array, "... p"]:
        """The distance between rows of theta along each parameter, in units.

        The rows broadcast. Distances in τ wrap around, and rows whose tags differ are far apart.
        """
        p, dims = self.model.p, self.model.dims
        difference = a[..., :p] - b[..., :p]
        difference = jnp.where(np.arange(p) < dims, wrapped_difference(difference, 0), difference)
        distance = jnp.abs(difference) * self.units
        if not self.model.tags:
            return distance
        return jnp.where((a[..., p:] == b[..., p:]).all(-1, keepdims=True), distance, FAR_APART)

    def separation(self, a: Theta, b: Theta) -> Float[Array, "m k dims"]:
        """The distance in τ alone from every row of `a` to every row of `b`, in units.

        A smooth basis widens each source, so the distance is divided by the square root of its
        `lobe_width`. Tags are ignored.
        """
        dims = self.model.dims
        distance = jnp.abs(wrapped_difference(a[:, None, :dims], b[None, :, :dims]))
        return distance * self.units[:dims] / jnp.sqrt(self.atoms.traits().lobe_width)

    def room_to_bounds(
        self, theta: Theta
    ) -> tuple[Float[Array, "r p"], Float[Array, "r p"]] | None:
        """The distances to the lower and the upper bounds, in units; None if there are none."""
        bounds = self.model.bounds()
        if bounds is None:
            return None
        low, high = (jnp.asarray(bound, theta.dtype) for bound in bounds)
        theta = theta[:, : self.model.p]
        return (theta - low) * self.units, (high - theta) * self.units

    def at_bounds(self, theta: Theta) -> tuple[Bool[Array, "r p"], Bool[Array, "r p"]]:
        """Which parameters lie on their lower bound, and which on their upper bound."""
        room = self.room_to_bounds(theta)
        if room is None:
            nowhere = jnp.zeros((len(theta), self.model.p), bool)
            return nowhere, nowhere
        below, above = room
        return below <= ON_BOUND, above <= ON_BOUND

    def in_user_units(self, signal: Complex[Array, "c ..."]) -> Complex[Array, "c ..."]:
        """Undo the scaling of each channel. The samples' weights are not undone."""
        return scale(signal, by_channel(self.samples.unit, signal))


def bind(model: Model, inputs: Inputs, strategy: "Strategy") -> FitProblem:
    """Prepare the inputs, and evaluate the model on them in the form that the fitter wants."""
    samples = prepare(inputs, model.shape, model.period)
    return FitProblem(model, strategy.fitter.adapted(model.on(samples)), samples, strategy)
