"""The interface through which the fit, the search and the verdict see a kind of source.

A source is a row of `theta` and s coefficients for each channel. The row holds τ along each axis,
then the parameters of the source's shape, then any whole-number tags, which are never fitted. Its
columns after τ are called its `rest`.

The signal is linear in the coefficients, and the s signals that they multiply are the source's
atoms. The Jacobian of the signal is built from the atoms and from their derivatives along each of
the p parameters. An axis of length 1+p runs over those: the atoms at index 0, then the derivatives.
Derivatives are taken in the model's `units`, in which every parameter has about the same curvature.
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

# The bound of a parameter that has none. It is finite so that differences from it are too. Chosen
# by judgement.
NO_BOUND = 1e9

Theta = Float[Array, "r columns"]


class Shared(NamedTuple):
    """The real unknowns of a function that all sources share, and which of them are fitted."""

    values: Float[Array, " m"]
    is_used: Bool[Array, " m"]


class Sources(NamedTuple):
    """All the unknowns of a fit, in r slots. Only the `active` slots hold a source."""

    theta: Theta
    coefficients: Complex[Array, "c r s"]
    active: Bool[Array, " r"]
    shared: Shared | None = None


def no_sources(
    columns: int, slots: int, channels: int, s: int, shared_size: int, dtype: np.dtype
) -> Sources:
    """Empty slots. They are NumPy arrays, so that making them compiles nothing."""
    real = np.finfo(dtype).dtype
    shared = None
    if shared_size:
        shared = Shared._make((np.zeros(shared_size, real), np.ones(shared_size, bool)))
    theta = np.zeros((slots, columns), real)
    coefficients = np.zeros((channels, slots, s), dtype)
    return Sources._make((theta, coefficients, np.zeros(slots, bool), shared))


class ResidualScan(NamedTuple):
    """The output of a matched filter that is run over a residual, on a grid of τ.

    Attributes:
        energy: the map of how much of the residual one more source would explain at each τ.
        shapes: the shapes that were tried, each as the rest of a row of theta.
        member: the index of the best shape at each τ, if there are several.
        noise: the output power for each degree of freedom, and negative where no source can lie.
            It is given only if one filter serves all sources.
    """

    energy: Float[Array, "*size"]
    shapes: Float[Array, "members rest"]
    member: Int[Array, "*size"] | None = None
    noise: Float[Array, "*size"] | None = None


class Traits(NamedTuple):
    """The properties of a basis and a mask that the search and the verdict allow for.

    Attributes:
        lobe_width: that of the main lobe of one source's atoms, in widths. It is 1 under a random
            basis, and up to s under a smooth one.
        samples_per_width: the independent noise samples that the atoms see in one width of τ. It
            is s under a random basis, and down to 1 under a smooth one.
        leakage: 1 if a source overlaps all others alike, however far they are, as under a random
            basis. It is 0 if a source overlaps only its neighbours.
        mimics_shift: whether a change of the coefficients can imitate a small shift in τ.
        aliases: whether a source at a distant τ may give the same samples.
    """

    lobe_width: Float[ArrayLike, ""] = 1.0
    samples_per_width: Float[ArrayLike, ""] = 1.0
    leakage: Float[ArrayLike, ""] = 0.0
    mimics_shift: Bool[ArrayLike, ""] = False
    aliases: Bool[ArrayLike, ""] = False


class Atoms(eqx.Module):
    """A model evaluated on given samples: the signals and inner products that a fit needs.

    Its `result` says why the model cannot be used on these samples, or is `converged`. The abstract
    methods are all that the fit needs. The others serve the search and the verdict of `recover`.
    """

    if TYPE_CHECKING:  # A type checker would take an abstract variable for a field.

        @property
        def result(self) -> Result: ...
    else:
        result: eqx.AbstractVar[Result]

    @abc.abstractmethod
    def at(self, theta: Theta) -> Any:
        """Tabulate the atoms at theta, in whatever form the methods that take `tables` need.

        This is where sines and cosines are taken, so loops carry the tables along.
        """

    @abc.abstractmethod
    def render(self, tables: Any, coefficients: Array) -> Complex[Array, "c *grid"]:
        """The sum of the sources at every sample, without the weights."""

    @abc.abstractmethod
    def correlations(
        self, tables: Any, signals: Complex[Array, "c *grid"]
    ) -> tuple[Complex[Array, "c 1+p r s"], Complex[Array, "c p p r s"] | None]:
        """Inner products of the weighted atoms and their first derivatives with signals.

        For a residual r, these make up the gradient Jᴴr. The second array holds the inner products
        with the second derivatives, for the exact Hessian, or is None if those are not known.
        """

    @abc.abstractmethod
    def gram_matrix(self, tables: Any) -> Complex[Array, "1+p r s 1+p r s"]:
        """The Gram matrix of all the weighted atoms and their derivatives, which makes up JᴴJ."""

    def pair_gram(self, a: Theta, b: Theta) -> Complex[Array, "pair 1+p s 1+p s"]:
        """The block of the Gram matrix between a[k] and b[k]. Only the iterative fit needs it."""
        raise NotImplementedError

    def own_gram(self, theta: Theta) -> Complex[Array, "r 1+p s 1+p s"]:
        """The diagonal blocks of the Gram matrix, one for each source."""
        return self.pair_gram(theta, theta)

    @abc.abstractmethod
    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        """The change in each parameter, in units, over which a source blurs with another.

        In τ it is about 1 for an undamped tone.
        """

    def scan(
        self, residual: Complex[Array, "c *grid"], sources: Sources, turn: Array
    ) -> ResidualScan:
        """Run the matched filter over the residual that `sources` leave.

        `turn` counts the scans, for a model that tries other shapes each time.
        """
        raise NotImplementedError

    def noise_near(
        self, theta: Theta, offsets: Float[Array, "r m dims"], residual: Array, scan: ResidualScan
    ) -> Float[Array, "r m"]:
        """`ResidualScan.noise` for each source's own matched filter, at offsets from its τ."""
        assert scan.noise is not None
        return look_up(scan.noise, theta[:, None, : offsets.shape[-1]] + offsets)

    def noise_filters(self) -> Complex[Array, "m *grid"]:
        """Weighted windows, under which the noise has the spectrum that a narrow source meets."""
        raise NotImplementedError

    def axis(self) -> Float[Array, " n"]:
        """Where the samples lie along their one axis, in any unit."""
        filters = self.noise_filters()
        return jnp.arange(filters.shape[-1], dtype=filters.real.dtype)

    def for_many(self) -> "Atoms":
        """The same atoms, in the form that is fastest for hundreds of sources."""
        return self

    def traits(self) -> Traits:
        """The properties of this basis and this mask."""
        return Traits()

    def to_user(self, theta: Theta) -> Complex[Array, "#r s s"]:
        """The matrices that take each source's working coefficients to the user's basis."""
        raise NotImplementedError

    def matrix(self, theta: Theta, coefficients: Array) -> Complex[Array, "c s *grid"] | None:
        """`Estimate.X` from the user's coefficients, or None if X is just the signal."""
        return None

    def failure_cases(
        self, sources: Sources, spread: Array, variance: Array, explained: ArrayLike
    ) -> list[tuple[Array, Result]]:
        """The model's own reasons to distrust sources, each with a mask of where it holds.

        Args:
            sources: those of the finished fit.
            spread: the standard error of each source's parameters, in units.
            variance: that of the noise near each source.
            explained: whether the fit is exact, or leaves only the noise that the user gave.
        """
        return []


class SharedAtoms(Atoms):
    """Atoms whose sources share an unknown function. Only with these is `Sources.shared` set."""

    @abc.abstractmethod
    def given(self, shared: Shared) -> "SharedAtoms":
        """The atoms, multiplied by this shared function."""

    @abc.abstractmethod
    def shared_jacobian(
        self, tables: Any, sources: Sources
    ) -> tuple[Array, Complex[Array, "q m"] | None]:
        """The derivative of `render` along each of the m shared unknowns, in factored form.

        It returns q signals and a matrix. Derivative k is Σ_l signals[l]·matrix[l, k]. None
        stands for the matrix [I, i·I], if the signals leave out the gauge already.
        """

    @abc.abstractmethod
    def shared_directions(self, shared: Shared) -> Float[Array, "m m"]:
        """The projector onto the changes of the shared unknowns that a fit may make.

        It leaves out the gauge: the changes that the sources' own unknowns could undo.
        """

    def shared_start(self, y: Complex[Array, "c *grid"], draw: Array) -> Shared:
        """A first guess of the shared function. Each value of `draw` gives another."""
        raise NotImplementedError

    def pruned_shared(self, shared: Shared, variance: Array) -> Shared:
        """Drop the shared unknowns that the data do not support, at this noise variance."""
        raise NotImplementedError

    def gauged(self, shared: Shared) -> tuple[Array, ArrayLike]:
        """The shared function as it is reported, and the factor that moves to the amplitudes."""
        raise NotImplementedError


class LobedAtoms(Atoms):
    """Atoms whose spectral window may have many high lobes, among which a search must choose.

    Their `has_high_lobes` says whether a sidelobe could be mistaken for the main lobe.
    """

    if TYPE_CHECKING:

        @property
        def has_high_lobes(self) -> Bool[Array, ""]: ...
    else:
        has_high_lobes: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def overlaps(self, theta: Theta) -> Float[Array, "r r"]:
        """The share of one source's energy that a source at another's place could explain."""

    @abc.abstractmethod
    def other_lobes(
        self, signals: Complex[Array, "c *grid"], row: Float[Array, " columns"], count: int
    ) -> tuple[Float[Array, "count dims"], Float[Array, " count"]]:
        """The τ and the energy of the highest peaks of one source's matched filter over signals.

        `row` is that source's row of theta, and the peak at its own τ is left out. The energies
        descend, and the last are 0 if there are too few peaks.
        """


class Sharing(NamedTuple):
    """What kind of function the sources of a model share.

    Attributes:
        size: the number of its real unknowns, or 0 if nothing is shared.
        is_smooth: whether it is 1 plus a smooth departure, which a prior keeps small.
    """

    size: int = 0
    is_smooth: bool = False

    @property
    def needs_guess(self) -> bool:
        """Whether its unknowns cannot start from zero, so that a search tries several guesses."""
        return self.size > 0 and not self.is_smooth


class Model(eqx.Module):
    """A kind of source, before it has met any samples.

    Attributes:
        shape: that of one channel's samples.
        s: the number of linear coefficients of a source, in each channel.
        p: the number of its nonlinear parameters: `dims` for τ, and p − dims for its shape.
        tags: the number of whole-number columns that follow those in theta.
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
        """The kind of function that the sources share. By default there is none."""
        return Sharing()

    @property
    def most_dense_atoms(self) -> float:
        """The r·s above which the iterative fit is preferred. That fit needs `Atoms.pair_gram`."""
        return math.inf

    @property
    def dims(self) -> int:
        """The number of axes of τ."""
        return len(self.shape)

    @property
    def has_shape_parameters(self) -> bool:
        """Whether a source has nonlinear parameters beside τ, such as a decay."""
        return self.p > self.dims

    @property
    def period(self) -> Shape:
        """The number of bins in one period of τ, along each axis."""
        return self.shape

    @property
    def reach(self) -> float:
        """The distance, in units, within which one source may give a scan several peaks."""
        return 0.5 + self.s / 2

    @property
    def essential_parameters(self) -> int:
        """How many leading parameters the data must determine for a source to be trusted."""
        return self.dims

    def fields(self, rest: Array, spread: Array, h: Complex[Array, "c s r"]) -> dict[str, Array]:
        """The fields of an `Estimate` that depend on the model, by name.

        Args:
            rest: the columns of theta after τ.
            spread: their standard errors.
            h: each source's normalised coefficients.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def on(self, samples: Samples) -> Atoms:
        """The model's atoms on these samples, with their weights."""

    @abc.abstractmethod
    def units(self) -> Float[ArrayLike, " p"]:
        """The number of units in a change of 1 in each parameter."""

    def bounds(self) -> tuple[Float[ArrayLike, " p"], Float[ArrayLike, " p"]] | None:
        """The lower and the upper bound of each parameter, or None if none is bounded."""
        return None

    def atom_count(self, theta: Theta) -> Float[ArrayLike, "#r"]:
        """The number of atoms of each source, not counting padding."""
        return float(self.s)

    def off_bounds(self, theta: Theta) -> Theta:
        """Move parameters slightly off their bounds, before a fit that has new sources."""
        return theta

    def droppable(self, sources: Sources) -> Bool[Array, " r"]:
        """The sources of which one may be dropped, when there are more than the rank."""
        return sources.active

    def measure(self, X: Complex[Array, "c s *grid"]) -> Complex[Array, "c *grid"]:
        """The signal that belongs to `Estimate.X`."""
        return X[:, 0]


def look_up(values: Float[Array, "*size"], tau: Float[Array, "... dims"]) -> Float[Array, "..."]:
    """The value of a periodic map over τ at the grid point that is nearest to each τ."""
    size = np.array(values.shape, np.int32)
    index = jnp.round(tau * size.astype(tau.dtype)).astype(jnp.int32) % size
    return values[tuple(jnp.moveaxis(index, -1, 0))]
