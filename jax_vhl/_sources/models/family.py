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
from .base import Model, Scan, Sources, Theta, Traits
from .explicit import Explicit
from .spectra import best_shape, energy_map, is_periodic, resolution, unit_rows

# The range of each parameter is this many units, so that a step crosses an eighth of it at most.
UNITS_IN_RANGE = 4.0
# Before a fit with other sources, parameters leave their bounds by this share of the range.
OFF_BOUND = 2e-3


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of the grid's shape and the parameters, which closes over nothing."""

    function: Callable[[Shape, Array], Array]
    shape: Shape
    # Members are tried at the bounds' low end plus u**skew of the range, for even u.
    skew: float = 1.0
    # Whether it is the spectrum of a Gaussian blur, whose parameters are its widths.
    is_blur: bool = False

    def __call__(self, constants: Sequence[Array], parameters: Array) -> Array:
        return self.function(self.shape, parameters)


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A user's function, with the arrays that it closed over made arguments."""

    jaxpr: Any
    function: Callable[..., Array] = dataclasses.field(compare=False, repr=False)
    skew = 1.0
    is_blur = False

    def __call__(self, constants: Sequence[Array], parameters: Array) -> Array:
        parameters = parameters.astype(self.jaxpr.invars[0].aval.dtype)
        return replay(self.jaxpr, constants, parameters)[0]

    def __deepcopy__(self, memo: Any) -> "_Traced":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so the function is, and it is traced again."""
        aval = self.jaxpr.invars[0].aval
        arguments = self.function, aval.shape, aval.dtype
        if str(_traced_again(*arguments).jaxpr) != str(self.jaxpr):
            raise pickle.PicklingError(
                "What this Family's function reads has changed since it was made. Make the "
                "Family again."
            )
        return _traced_again, arguments


def _trace(function: Callable[..., Array], shape: Shape, dtype: np.dtype) -> Any:
    # Through a new function each time, or JAX would answer from its cache, with the old values.
    return jax.make_jaxpr(lambda parameters: function(parameters))(
        jax.ShapeDtypeStruct(shape, dtype)
    )


@own_promotion
def _traced_again(function: Callable[..., Array], shape: Shape, dtype: np.dtype) -> _Traced:
    return _Traced(_trace(function, shape, dtype).jaxpr, function)


class Family(eqx.Module):
    """Point spread functions with q parameters. Pass it to `recover` in place of B.

    It is a pytree, and derivatives flow to the arrays that `function` closes over. The function is
    traced once, here, so build the family inside the function that you differentiate, and reuse it
    between plain calls, which then share a compiled program. It can be pickled if its function can.

    Args:
        function: a JAX function from (q,) parameters to a point spread function of y's shape. It
            must have two derivatives in forward mode.
        low, high: the bounds of each parameter.
        names: of the parameters, for reports.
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
        q, self.members = len(self.low), check_count(members, "members")
        self.names = tuple(f"p{k}" for k in range(q)) if names is None else tuple(map(str, names))
        if len(self.names) != q:
            raise ValueError(f"There are {q} parameters, but {len(self.names)} names.")
        if isinstance(function, Formula):
            self.program, self.constants, self.shape = function, (), function.shape
            self.is_double = is_double(self.low)
            return
        try:
            closed = _trace(function, (q,), self.low.dtype)
        except jax.errors.JAXTypeError as error:
            raise TypeError(f"function must be written in jax.numpy: {error}") from None
        shapes = [value.shape for value in closed.out_avals]
        if len(shapes) != 1 or len(shapes[0]) not in (1, 2):
            raise ValueError(f"function must return one array of y's shape, not shapes {shapes}.")
        self.program, self.shape = _Traced(closed.jaxpr, function), shapes[0]
        self.constants = tuple(map(jnp.asarray, closed.consts))
        self.is_double = is_double(self.low) and closed.out_avals[0].dtype.char in "dD"

    @own_promotion
    def function(self, parameters: ArrayLike) -> Array:
        """The member with these parameters."""
        return self.program(self.constants, jnp.asarray(parameters, self.low.dtype))


def _checked_bounds(low: Any, high: Any) -> tuple[Array, Array]:
    low, high = (jnp.atleast_1d(as_array(*pair)) for pair in ((low, "low"), (high, "high")))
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
    """Parameters that fill the box evenly, by Roberts's sequence; other ones for each turn."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (len(low) + 1))
    steps = root ** -np.arange(1.0, len(low) + 1)
    even = jnp.asarray(np.arange(count)[:, None] * steps % 1, low.dtype)
    shift = (turn % 64).astype(low.dtype) * jnp.asarray(count * steps % 1, low.dtype)
    return low + (high - low) * ((0.5 + even + shift) % 1) ** skew


class Shaped(Model):
    """What models share whose parameters after τ lie in a box."""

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
        free = jnp.full(self.dims, 1e9, self.low.dtype)
        return jnp.concatenate([-free, self.low]), jnp.concatenate([free, self.high])

    def inside(self, rest: Array) -> Array:
        """An empty slot's zeros may lie where the function is not finite."""
        is_inside = (rest >= self.low - 1e-6 / self.rest_units) & (
            rest <= self.high + 1e-6 / self.rest_units
        )
        return jnp.where(is_inside, rest, (self.low + self.high) / 2)

    def loosened(self, theta: Theta) -> Theta:
        margin = OFF_BOUND * (self.high - self.low)
        rest = jnp.clip(theta[:, self.dims :], self.low + margin, self.high - margin)
        return jnp.concatenate([theta[:, : self.dims], rest], 1)


class Members(Shaped):
    family: Family

    @staticmethod
    def of(family: Family, dtype: np.dtype) -> "Members":
        real = np.finfo(dtype).dtype
        return Members(family.low.astype(real), family.high.astype(real), family)

    @property
    def shape(self) -> Shape:
        return self.family.shape

    @property
    def s(self) -> int:
        return 1

    def member(self, parameters: Array) -> Complex[Array, "*grid"]:
        value = self.family.program(self.family.constants, parameters)
        return value.astype(jnp.result_type(parameters.dtype, jnp.complex64))

    def fields(self, rest: Array, spread: Array, h: Array) -> dict[str, Array]:
        psf = jax.vmap(self.member, out_axes=-1)(self.inside(rest))
        psf = jnp.broadcast_to(jnp.where(jnp.isfinite(psf), psf, 0), (len(h), *psf.shape))
        # A parameter that the data do not hold is still known to lie within its bounds.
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
    model: Members
    gain: Float[Array, ""]
    result: Result

    def profile(self, rest: Array) -> Complex[Array, "1 *grid"]:
        member = self.model.member(self.model.inside(rest))
        return jnp.where(jnp.isfinite(member), member, 0)[None] * self.gain

    def width(self, theta: Theta, tables: Any) -> Float[Array, "r p"]:
        least = resolution((self.weights > 0).astype(theta.dtype))
        own = jax.vmap(resolution)(abs2(tables[0][0, :, 0]) * (self.weights > 0))
        # As for a damped line, whose width this matches.
        width = least + 0.45 * jnp.maximum(own - least, 0)
        return jnp.concatenate([width, jnp.ones_like(theta[:, self.weights.ndim :])], 1)

    def scan(self, residual: Array, sources: Sources, turn: Array) -> Scan:
        model, family = self.model, self.model.family
        shapes = spread_members(model.low, model.high, family.members, turn, family.program.skew)

        def map_of(rest: Array) -> Array:
            return energy_map(unit_rows(self.weighted(rest)), residual)

        return best_shape(map_of, shapes, 2**model.dims * residual.size)

    def probes(self) -> Complex[Array, "1 *grid"]:
        """A member's phase spreads the noise's colour; its size would only blur the lines."""
        middle = self.profile((self.model.low + self.model.high) / 2)
        return jnp.exp(1j * jnp.angle(middle)) * self.weights

    def traits(self) -> Traits:
        seen = (self.weights > 0).astype(self.weights.dtype)
        return Traits(aliases=is_periodic(seen, resolution(seen)))

    def to_user(self, theta: Theta) -> Complex[Array, "1 1 1"]:
        return self.gain.reshape(1, 1, 1) + 0j
