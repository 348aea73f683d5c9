"""A model bound to samples: all that the fit, the search and the verdict know of a problem."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._core.linalg import abs2, scale
from .._core.results import Result
from .._core.transforms import select
from .._operators.fourier import wrapped_difference
from .models.base import Atoms, Model, Scan, SharedAtoms, Sources, Theta
from .samples import Inputs, Samples, prepare

if TYPE_CHECKING:
    from .fit.refinement import Fitter
    from .strategy import Strategy

# The prior's standard deviation for each term of a smooth shared function. Left free, that function
# would pass for a whole multiplet.
TERM_SIZE = 0.1


class Problem(NamedTuple):
    model: Model
    atoms: Atoms
    samples: Samples
    strategy: "Strategy"

    @property
    def fitter(self) -> "Fitter":
        return self.strategy.fitter

    @property
    def signal(self) -> Float[Array, ""]:
        """The energy that there is to explain."""
        return abs2(self.samples.without_background(self.samples.y)).sum()

    @property
    def stiffness(self) -> ArrayLike:
        """The fit minimises log(cost), plus this times the shared unknowns' sum of squares."""
        return 1 / (2 * TERM_SIZE**2 * self.observed) if self.model.sharing.is_smooth else 0.0

    def penalty(self, sources: Sources) -> ArrayLike:
        """The factor by which that prior raises the cost."""
        if sources.shared is None:
            return 1.0
        return jnp.exp(self.stiffness * (sources.shared.values**2).sum())

    @property
    def shared_atoms(self) -> SharedAtoms:
        assert isinstance(self.atoms, SharedAtoms)
        return self.atoms

    def given(self, sources: Sources) -> "Problem":
        """With the atoms that these sources' shared function gives."""
        shared = sources.shared
        return self if shared is None else self._replace(atoms=self.shared_atoms.given(shared))

    def begun(self, sources: Sources, draw: Array) -> Sources:
        """If there are no sources yet, with a first guess of the shared function."""
        if sources.shared is None or not self.model.sharing.is_guessed:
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
        return jnp.asarray(self.model.units(), self.samples.weights.dtype)

    @property
    def observed(self) -> Float[Array, ""]:
        return self.samples.observed * self.samples.channels

    def linear_unknowns(self, theta: Theta) -> Float[Array, " r"]:
        count = self.model.atom_count(theta) * self.samples.channels
        return jnp.broadcast_to(count, len(theta))

    def freedom(self, sources: Sources) -> Float[Array, ""]:
        """The observed samples less the unknowns, both counted in complex numbers."""
        unknowns = self.linear_unknowns(sources.theta) + self.model.p / 2
        shared = (
            0 if sources.shared is None else sources.shared.is_used.sum(dtype=unknowns.dtype) / 2
        )
        return self.observed - jnp.where(sources.active, unknowns, 0).sum() - shared

    def residual(self, sources: Sources, tables: Any = None) -> Complex[Array, "c *grid"]:
        tables = self.atoms.at(sources.theta) if tables is None else tables
        coefficients = jnp.where(sources.active[:, None], sources.coefficients, 0)
        return self.samples.residual(self.given(sources).atoms.render(tables, coefficients))

    def scan(self, sources: Sources, turn: Array) -> tuple[Complex[Array, "c *grid"], Scan]:
        """The residual, and where one more source would explain it."""
        residual = self.residual(sources)
        return residual, self.given(sources).atoms.scan(residual, sources, turn)

    def moved(self, theta: Theta, step: Float[Array, "r p"]) -> Theta:
        """`step` is in units."""
        return theta + jnp.pad(step / self.units, ((0, 0), (0, self.model.tags)))

    def apart(self, a: Array, b: Array) -> Float[Array, "... p"]:
        """The size of the difference between rows of theta, in units. Tags put them far apart."""
        p, dims = self.model.p, self.model.dims
        difference = a[..., :p] - b[..., :p]
        difference = jnp.where(np.arange(p) < dims, wrapped_difference(difference, 0), difference)
        apart = jnp.abs(difference) * self.units
        if not self.model.tags:
            return apart
        return jnp.where((a[..., p:] == b[..., p:]).all(-1, keepdims=True), apart, 1e6)

    def separation(self, a: Theta, b: Theta) -> Float[Array, "m k dims"]:
        """Along each axis of τ, in units that a smooth basis widens."""
        dims = self.model.dims
        apart = jnp.abs(wrapped_difference(a[:, None, :dims], b[None, :, :dims]))
        return apart * self.units[:dims] / jnp.sqrt(self.atoms.traits().lobe)

    def room(self, theta: Theta) -> tuple[Float[Array, "r p"], Float[Array, "r p"]] | None:
        """The way to the lower and to the upper bound, in units."""
        bounds = self.model.bounds()
        if bounds is None:
            return None
        low, high = (jnp.asarray(bound, theta.dtype) for bound in bounds)
        theta = theta[:, : self.model.p]
        return (theta - low) * self.units, (high - theta) * self.units

    def at_bounds(self, theta: Theta) -> tuple[Bool[Array, "r p"], Bool[Array, "r p"]]:
        room = self.room(theta)
        if room is None:
            return (jnp.zeros((len(theta), self.model.p), bool),) * 2
        return room[0] <= 1e-6, room[1] <= 1e-6

    def in_user_units(self, signal: Complex[Array, "c ..."]) -> Complex[Array, "c ..."]:
        return scale(signal, self.samples.unit.reshape(-1, *[1] * (signal.ndim - 1)))


def bind(model: Model, inputs: Inputs, strategy: "Strategy") -> Problem:
    samples = prepare(inputs, model.shape, model.period)
    return Problem(model, strategy.fitter.adapted(model.on(samples)), samples, strategy)
