"""A source whose point spread function is any member of a family with a few parameters."""

import dataclasses
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..._core.checks import Shape, as_array, check_count
from ..._core.compilation import is_traced, own_promotion
from ..._core.linalg import abs2, is_double, norm
from ..._core.replay import replay
from ..._core.results import Result, first_that_holds
from ..samples import Samples
from .base import NO_BOUND, Model, ResidualScan, Sources, Theta, Traits
from .explicit import Explicit, ExplicitTables
from .spectra import best_shape, energy_map, is_periodic, resolution, unit_rows

# The number of units in the range of each parameter. A step of the fit is at most half a unit, and
# so crosses at most an eighth of the range. Tuned; judged by benchmarks/models.py (families).
UNITS_IN_RANGE = 4.0
# The share of its range by which a parameter is moved off a bound, where it may have no gradient.
# Chosen by judgement.
OFF_BOUND = 2e-3
# How far beyond a bound, in units, rounding may leave a parameter. Chosen by judgement.
BOUND_SLACK = 1e-6
# The share of a member's excess `resolution` that counts towards its width. Derived: a decay of k
# nepers over the record has a resolution of k/√3 bins for large k, and `line_width` gives it k/4.
# The ratio is 0.43, here rounded up.
EXCESS_WIDTH_SHARE = 0.45
# Scans try the same members again after this number of turns. Chosen by judgement.
SCAN_CYCLE = 64


@dataclasses.dataclass(frozen=True)
class Formula:
    """The function of a built-in family. It closes over nothing, so equal ones share a program.

    Attributes:
        function: maps the grid's shape and the parameters to a point spread function.
        shape: that of the grid.
        skew: a scan tries the parameters low + (high − low)·u**skew, for u even in [0, 1). So a
            skew above 1 tries more of them near the lower bound.
        is_blur: whether it is the spectrum of a Gaussian blur, whose parameters are its widths.
    """

    function: Callable[[Shape, Array], Array]
    shape: Shape
    skew: float = 1.0
    is_blur: bool = False

    def __call__(self, constants: Sequence[Array], parameters: Array) -> Array:
        return self.function(self.shape, parameters)


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A user's function as a jaxpr, with the same interface as a `Formula`.

    The arrays that the function closed over are passed as `constants`, so derivatives reach them.
    The function itself is kept for pickling, unless any of those is traced: JAX's caches hold this
    object, and must not keep a tracer alive.
    """

    jaxpr: Any
    function: Callable[..., Array] | None = dataclasses.field(compare=False, repr=False)
    skew = 1.0
    is_blur = False

    def __call__(self, constants: Sequence[Array], parameters: Array) -> Array:
        parameters = parameters.astype(self.jaxpr.invars[0].aval.dtype)
        return replay(self.jaxpr, constants, parameters)[0]

    def __deepcopy__(self, memo: Any) -> "_Traced":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function, since a jaxpr cannot be pickled. Loading traces it again."""
        if self.function is None:
            raise pickle.PicklingError("This Family closed over a traced value. Make it again.")
        aval = self.jaxpr.invars[0].aval
        arguments = self.function, aval.shape, aval.dtype
        if str(_traced_again(*arguments).jaxpr) != str(self.jaxpr):
            raise pickle.PicklingError(
                "What this Family's function reads has changed since it was made. Make the "
                "Family again."
            )
        return _traced_again, arguments


def _trace(function: Callable[..., Array], shape: Shape, dtype: np.dtype) -> Any:
    """The closed jaxpr of a function of parameters with this shape and dtype."""
    # The lambda is new each time. Otherwise JAX would answer from its cache, with old constants.
    return jax.make_jaxpr(lambda parameters: function(parameters))(
        jax.ShapeDtypeStruct(shape, dtype)
    )


@own_promotion
def _traced_again(function: Callable[..., Array], shape: Shape, dtype: np.dtype) -> _Traced:
    """Rebuild a `_Traced`. Pickles refer to this function by its name."""
    return _Traced(_trace(function, shape, dtype).jaxpr, function)


class Family(eqx.Module):
    """Point spread functions with q parameters. Pass it to `recover` in place of B.

    It is a pytree, and derivatives flow to the arrays that `function` closes over. The function is
    traced once, here, so build the family inside the function that you differentiate, and reuse it
    between plain calls, which then share a compiled program. It can be pickled if its function can.

    Args:
        function: a JAX function from (q,) parameters to a point spread function of y's shape. It
            must have two derivatives in forward mode.
        low: the lower bound of each parameter.
        high: the upper bound of each parameter. Bounds are finite, and each exceeds its `low`.
        names: a name for each parameter, for reports. None gives p0, p1, and so on.
        members: how many members each scan for a new source tries. A family whose members differ
            much, such as chirps over a wide range of rates, needs more.
    """

    low: Float[Array, " q"]
    high: Float[Array, " q"]
    constants: tuple[Array, ...]
    program: Formula | _Traced = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    members: int = eqx.field(static=True)
    is_double: bool = eqx.field(static=True)

    @own_promotion
    def __init__(
        self,
        function: Callable[..., Array],
        low: ArrayLike | Sequence[float],
        high: ArrayLike | Sequence[float],
        *,
        names: Sequence[str] | None = None,
        members: int = 64,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a JAX function of the parameters, not {function!r}.")
        self.low, self.high = _checked_bounds(low, high)
        self.members = check_count(members, "members")
        q = len(self.low)
        self.names = tuple(f"p{k}" for k in range(q)) if names is None else tuple(map(str, names))
        if len(self.names) != q:
            raise ValueError(f"There are {q} parameters, but {len(self.names)} names.")
        if isinstance(function, Formula):
            self.program = function
            self.constants = ()
            self.shape = function.shape
            self.is_double = is_double(self.low)
            return
        try:
            closed = _trace(function, (q,), self.low.dtype)
        except jax.errors.JAXTypeError as error:
            raise TypeError(f"function must be written in jax.numpy: {error}") from None
        shapes = [value.shape for value in closed.out_avals]
        if len(shapes) != 1 or len(shapes[0]) not in (1, 2):
            raise ValueError(f"function must return one array of y's shape, not shapes {shapes}.")
        holds_tracer = any(map(is_traced, closed.consts))
        self.program = _Traced(closed.jaxpr, None if holds_tracer else function)
        self.shape = shapes[0]
        self.constants = tuple(map(jnp.asarray, closed.consts))
        returns_double = closed.out_avals[0].dtype in (np.float64, np.complex128)
        self.is_double = is_double(self.low) and returns_double

    @own_promotion
    def function(self, parameters: ArrayLike) -> Array:
        """Evaluate one member of the family.

        Args:
            parameters: the member's q parameters.
        """
        return self.program(self.constants, jnp.asarray(parameters, self.low.dtype))


def _checked_bounds(low: Any, high: Any) -> tuple[Array, Array]:
    """Return the bounds as real vectors, or raise an error that says what is wrong with them."""
    low = jnp.atleast_1d(as_array(low, "low"))
    high = jnp.atleast_1d(as_array(high, "high"))
    if low.ndim != 1 or low.shape != high.shape or not low.size:
        raise ValueError(
            f"low and high need one number for each parameter, not shapes {low.shape} and "
            f"{high.shape}."
        )
    if jnp.iscomplexobj(low) or jnp.iscomplexobj(high):
        raise TypeError("The parameters must be real. Make a complex one into two.")
    if not (is_traced(low) or is_traced(high)):
        span = np.asarray(high, float) - np.asarray(low, float)
        if not (np.isfinite(span) & (span > 0)).all():
            raise ValueError(f"The bounds must be finite, with low under high: {low} and {high}.")
    return low.astype(float), high.astype(float)


def spread_members(low: Array, high: Array, count: int, turn: Array, skew: float = 1.0) -> Array:
    """`count` rows of parameters that fill their box evenly. Each turn gives the next rows.

    They come from Roberts's low-discrepancy sequence, whose point k is (0.5 + k·steps) mod 1. In q
    dimensions its steps are φ⁻¹, …, φ^(−q), where φ is the positive root of φ^(q+1) = φ + 1.
    """
    q = len(low)
    phi = 2.0
    for _ in range(30):  # This fixed-point iteration gains over a bit of accuracy in each step.
        phi = (1 + phi) ** (1 / (q + 1))
    steps = phi ** -np.arange(1.0, q + 1)
    points = jnp.asarray(np.arange(count)[:, None] * steps % 1, low.dtype)
    shift = (turn % SCAN_CYCLE).astype(low.dtype) * jnp.asarray(count * steps % 1, low.dtype)
    return low + (high - low) * ((0.5 + points + shift) % 1) ** skew


class BoxedModel(Model):
    """A model whose parameters after τ lie between `low` and `high`."""

    low: Float[Array, " q"]
    high: Float[Array, " q"]

    @property
    def p(self) -> int:
        return self.dims + len(self.low)

    @property
    def rest_units(self) -> Float[Array, " q"]:
        return jax.lax.stop_gradient(UNITS_IN_RANGE / (self.high - self.low))

    def units(self) -> Float[Array, " p"]:
        return jnp.concatenate([jnp.array(self.period, self.low.dtype), self.rest_units])

    def bounds(self) -> tuple[Array, Array]:
        free = jnp.full(self.dims, NO_BOUND, self.low.dtype)
        return jnp.concatenate([-free, self.low]), jnp.concatenate([free, self.high])

    def inside(self, rest: Array) -> Array:
        """Replace parameters that lie outside the box by the middle of their range.

        An empty slot holds zeros, and the function need not be finite there.
        """
        slack = BOUND_SLACK / self.rest_units
        is_inside = (rest >= self.low - slack) & (rest <= self.high + slack)
        return jnp.where(is_inside, rest, (self.low + self.high) / 2)

    def off_bounds(self, theta: Theta) -> Theta:
        margin = OFF_BOUND * (self.high - self.low)
        rest = jnp.clip(theta[:, self.dims :], self.low + margin, self.high - margin)
        return jnp.concatenate([theta[:, : self.dims], rest], 1)


class Members(BoxedModel):
    """Sources d·exp(−2πi·τ·j)·member[j], each with its own member of a `Family`."""

    family: Family

    @staticmethod
    def of(family: Family, dtype: np.dtype) -> "Members":
        """The model of a family, for samples of this complex dtype."""
        real = np.finfo(dtype).dtype
        return Members(family.low.astype(real), family.high.astype(real), family)

    @property
    def shape(self) -> Shape:
        return self.family.shape

    @property
    def s(self) -> int:
        return 1

    def member(self, parameters: Array) -> Complex[Array, "*grid"]:
        """The point spread function with these parameters, as a complex array."""
        value = self.family.program(self.family.constants, parameters)
        return value.astype(jnp.result_type(parameters.dtype, jnp.complex64))

    def fields(self, rest: Array, spread: Array, h: Array) -> dict[str, Array]:
        psf = jax.vmap(self.member, out_axes=-1)(self.inside(rest))
        psf = jnp.broadcast_to(jnp.where(jnp.isfinite(psf), psf, 0), (len(h), *psf.shape))
        # A parameter that the data do not determine is still known to lie within its bounds.
        spread = jnp.where(jnp.isinf(spread), spread, jnp.minimum(spread, self.high - self.low))
        return {"psf": psf, "parameters": rest, "parameters_std": spread}

    def on(self, samples: Samples) -> "MemberAtoms":
        seen = samples.weights > 0
        middle = jnp.where(seen, self.member((self.low + self.high) / 2), 0)
        size = jax.lax.stop_gradient(norm(middle * samples.weights))
        result = first_that_holds(
            (~jnp.isfinite(size), Result.nonfinite_input),
            (size == 0, Result.rank_deficient_basis),
            otherwise=Result.converged,
        )
        return MemberAtoms(samples.weights, self.rest_units, self, 1 / size, result)


class MemberAtoms(Explicit):
    """The atoms of `Members`. The `gain` gives norm 1 to the member in the middle of the box."""

    model: Members
    gain: Float[Array, ""]
    result: Result

    def profile(self, rest: Array) -> Complex[Array, "1 *grid"]:
        member = self.model.member(self.model.inside(rest))
        return jnp.where(jnp.isfinite(member), member, 0)[None] * self.gain

    def width(self, theta: Theta, tables: ExplicitTables) -> Float[Array, "r p"]:
        """In τ, it follows from each member's envelope. In the other parameters it is one unit."""
        of_mask = resolution((self.weights > 0).astype(theta.dtype))
        of_member = jax.vmap(resolution)(abs2(tables.up_to_first[0, :, 0]) * (self.weights > 0))
        width = of_mask + EXCESS_WIDTH_SHARE * jnp.maximum(of_member - of_mask, 0)
        return jnp.concatenate([width, jnp.ones_like(theta[:, self.weights.ndim :])], 1)

    def scan(self, residual: Array, sources: Sources, turn: Array) -> ResidualScan:
        model, family = self.model, self.model.family
        shapes = spread_members(model.low, model.high, family.members, turn, family.program.skew)

        def map_of(rest: Array) -> Array:
            return energy_map(unit_rows(self.weighted(rest)), residual)

        return best_shape(map_of, shapes, 2**model.dims * residual.size)

    def noise_filters(self) -> Complex[Array, "1 *grid"]:
        """The phase of the middle member, at constant modulus.

        A member's phase, such as a chirp's, spreads the noise's spectrum as the sources see it. Its
        modulus would only blur the lines.
        """
        middle = self.profile((self.model.low + self.model.high) / 2)
        return jnp.exp(1j * jnp.angle(middle)) * self.weights

    def traits(self) -> Traits:
        seen = (self.weights > 0).astype(self.weights.dtype)
        return Traits(aliases=is_periodic(seen, resolution(seen)))

    def to_user(self, theta: Theta) -> Complex[Array, "1 1 1"]:
        return self.gain.reshape(1, 1, 1) + 0j
