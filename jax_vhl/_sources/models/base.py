"""What the engine asks of a kind of source.

A source is a row of `theta` and s coefficients for each channel. The row holds τ along each axis,
then the shape's parameters, then any whole-number tags. Derivatives are taken in the model's
`units`, in which every parameter has about the same curvature. A source's *jets* are its s atoms,
followed by their derivative along each of its p parameters.
"""

import abc
import math
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..._core.checks import Shape
from ..._core.results import Result
from ..samples import Samples

Theta = Float[Array, "r columns"]


class Shared(NamedTuple):
    """The real unknowns of a function that all sources share."""

    values: Float[Array, " m"]
    is_used: Bool[Array, " m"]


class Sources(NamedTuple):
    theta: Theta
    coefficients: Complex[Array, "c r s"]
    active: Bool[Array, " r"]
    shared: Shared | None = None


def no_sources(columns: int, slots: int, channels: int, s: int, m: int, dtype: np.dtype) -> Sources:
    real = np.finfo(dtype).dtype
    shared = Shared._make((np.zeros(m, real), np.ones(m, bool))) if m else None
    coefficients = np.zeros((channels, slots, s), dtype)
    return Sources._make(
        (np.zeros((slots, columns), real), coefficients, np.zeros(slots, bool), shared)
    )


class Scan(NamedTuple):
    """How much of a residual one more source would explain, on a grid of τ."""

    energy: Float[Array, "*size"]
    shapes: Float[Array, "members rest"]  # the rest of a row of theta
    member: Int[Array, "*size"] | None = None  # the best shape at each place, if there is a choice
    # The matched filter's output power per degree of freedom, and −1 where no source can be.
    noise: Float[Array, "*size"] | None = None


class Traits(NamedTuple):
    """What a basis and a mask do to the search."""

    lobe: Float[ArrayLike, ""] = 1.0  # the widths over which one source's atoms reach
    mixing: Float[ArrayLike, ""] = 1.0  # independent noise samples in each width; s if B is random
    scatter: Float[ArrayLike, ""] = 0.0  # 1 if a source overlaps all others alike, however far
    mimics_shift: Bool[ArrayLike, ""] = False
    aliases: Bool[ArrayLike, ""] = False


class Atoms(eqx.Module):
    """A model on given samples. A source's s atoms are the signals that its coefficients multiply.

    `at` gives tables, which loops carry so as to compute them once.
    """

    if TYPE_CHECKING:  # A type checker would take an abstract variable for a field.

        @property
        def result(self) -> Result: ...
    else:
        result: eqx.AbstractVar[Result]

    @abc.abstractmethod
    def at(self, theta: Theta) -> Any: ...

    @abc.abstractmethod
    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c *grid"]:
        """The sum of the sources, unweighted."""

    @abc.abstractmethod
    def pulls(
        self, tables: Any, signals: Complex[Array, "c *grid"]
    ) -> tuple[Complex[Array, "c jet r s"], Complex[Array, "c p p r s"] | None]:
        """Inner products of the weighted jets with signals; and of second derivatives, if known."""

    @abc.abstractmethod
    def products(self, tables: Any) -> Complex[Array, "jet r s jet r s"]:
        """Inner products of all the weighted jets: the atoms, and their derivatives in theta."""

    def pair_products(self, a: Theta, b: Theta) -> Complex[Array, "pair jet s jet s"]:
        """`products` for chosen pairs. Only the iterative fit needs it."""
        raise NotImplementedError

    def own_products(self, theta: Theta) -> Complex[Array, "r jet s jet s"]:
        return self.pair_products(theta, theta)

    @abc.abstractmethod
    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        """The change of each parameter that matters, in units: about 1 in τ for a plain tone."""

    @abc.abstractmethod
    def scan(self, residual: Complex[Array, "c *grid"], sources: Sources, turn: Array) -> Scan:
        """`turn` counts the scans, for a model that tries other shapes each time."""

    def noise_near(
        self, theta: Theta, offsets: Float[Array, "r m dims"], residual: Array, scan: Scan
    ) -> Float[Array, "r m"]:
        """The output power of each source's matched filter at offsets in τ, as `Scan.noise`."""
        assert scan.noise is not None
        return look_up(scan.noise, theta[:, None, : offsets.shape[-1]] + offsets)

    @abc.abstractmethod
    def probes(self) -> Complex[Array, "m *grid"]:
        """Weighted functions that meet the noise as a narrow source does."""

    def axis(self) -> Float[Array, " n"]:
        """Where the samples lie along their one axis, in any unit."""
        return jnp.arange(self.probes().shape[-1], dtype=self.probes().real.dtype)

    def for_many(self) -> "Atoms":
        """The same atoms, in the form that is fastest for hundreds of sources."""
        return self

    def traits(self) -> Traits:
        return Traits()

    @abc.abstractmethod
    def to_user(self, theta: Theta) -> Complex[Array, "#r s s"]:
        """From each source's working coefficients to those of the user's basis."""

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s *grid"] | None:
        """`Estimate.X` from the user's coefficients, where it is more than the signal."""
        return None

    def objections(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        """The model's own reasons to distrust sources, and for which of them each holds.

        `spread` is the parameters' error in units. A fit is `explained` if it leaves known noise.
        """
        return []


class SharedAtoms(Atoms):
    """What atoms add whose sources share an unknown function. Only then is `Sources.shared` set."""

    @abc.abstractmethod
    def given(self, shared: Shared) -> "SharedAtoms":
        """The atoms under this shared function."""

    @abc.abstractmethod
    def shared_slopes(self, tables: Any, sources: Sources) -> tuple[Array, Complex[Array, "q m"]]:
        """q signals, and how they mix into the derivative of `render` along each unknown."""

    @abc.abstractmethod
    def shared_directions(self, shared: Shared) -> Float[Array, "m m"]:
        """The projector onto the changes that the gauge allows."""

    @abc.abstractmethod
    def shared_start(self, y: Complex[Array, "c *grid"], draw: Array) -> Shared:
        """A first guess; another for each `draw`."""

    @abc.abstractmethod
    def simpler(self, shared: Shared, variance: Array) -> Shared:
        """Without the unknowns that the data do not support, at this variance of the noise."""

    @abc.abstractmethod
    def gauged(self, shared: Shared) -> tuple[Array, ArrayLike]:
        """The shared function as reported, and the factor that the amplitudes gain from it."""


class Sharing(NamedTuple):
    size: int = 0  # the real unknowns of a function that all sources share
    is_smooth: bool = False  # a departure from flat, which a prior keeps small

    @property
    def is_guessed(self) -> bool:
        """Whether zero is no start, so that a search needs several guesses."""
        return bool(self.size) and not self.is_smooth


class Model(eqx.Module):
    """A kind of source, with s linear coefficients and a row of theta: τ, then p − dims others.

    Steps and distances in theta are measured in *units*, which are bins for τ.
    """

    if TYPE_CHECKING:

        @property
        def shape(self) -> Shape: ...
        @property
        def s(self) -> int: ...
        @property
        def p(self) -> int: ...
    else:
        shape: eqx.AbstractVar[Shape]
        s: eqx.AbstractVar[int]
        p: eqx.AbstractVar[int]

    tags: ClassVar[int] = 0

    @property
    def sharing(self) -> Sharing:
        return Sharing()

    @property
    def dense_atoms(self) -> float:
        """The atoms past which the iterative fit is the better, if it has `pair_products`."""
        return math.inf

    @property
    def dims(self) -> int:
        return len(self.shape)

    @property
    def period(self) -> Shape:
        """The units in one turn of τ."""
        return self.shape

    @property
    def reach(self) -> float:
        """The units within which one source's map may have several peaks."""
        return 0.5 + self.s / 2

    @property
    def pinned(self) -> int:
        """How many of its parameters the data must pin down for a fit to be trusted."""
        return self.dims

    def fields(self, rest: Array, spread: Array, h: Complex[Array, "c s r"]) -> dict[str, Array]:
        """Its own fields of an `Estimate`, from theta's columns after τ and their errors."""
        raise NotImplementedError

    @abc.abstractmethod
    def on(self, samples: Samples) -> Atoms: ...

    @abc.abstractmethod
    def units(self) -> Float[ArrayLike, " p"]:
        """The units in a change of 1 in each parameter."""

    def bounds(self) -> tuple[Float[ArrayLike, " p"], Float[ArrayLike, " p"]] | None:
        return None

    def atom_count(self, theta: Theta) -> Float[ArrayLike, "#r"]:
        return float(self.s)

    def loosened(self, theta: Theta) -> Theta:
        """Parameters made ready for a fit with other sources than before."""
        return theta

    def droppable(self, sources: Sources) -> Bool[Array, " r"]:
        """The sources of which one may go, when there are more than the rank."""
        return sources.active

    def measure(self, X: Complex[Array, "c s *grid"]) -> Complex[Array, "c *grid"]:
        """The signal, from what `Atoms.matrix` gave."""
        return X[:, 0]


def look_up(values: Float[Array, "*size"], tau: Float[Array, "... dims"]) -> Float[Array, "..."]:
    """A map's value at the grid point nearest to each τ."""
    size = np.array(values.shape, np.int32)
    index = jnp.round(tau * size.astype(tau.dtype)).astype(jnp.int32) % size
    return values[tuple(jnp.moveaxis(index, -1, 0))]
