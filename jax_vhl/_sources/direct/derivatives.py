"""The derivatives of a direct fit, attached to its values after the search has ended.

τ and the coefficients follow the data by the implicit function theorem. Their first derivatives run
in the kernel. Every other output is a formula in them, which is traced only if differentiated.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float

from ..._core.batching import trial_by_trial
from ..._core.compilation import own_promotion
from ..._core.deferred import deferred
from ..._core.linear_maps import Direction, linear_map
from ..._core.transforms import with_derivative_of
from ..conventions import split_amplitudes
from . import fused, reference
from .records import Data, Errors, Minimum


class Outputs(NamedTuple):
    """The differentiable fields of an `Estimate`, apart from τ."""

    d: Complex[Array, " r"]
    h: Complex[Array, "s r"]
    X: Complex[Array, "s *grid"]
    psf: Complex[Array, "*grid r"]
    errors: Errors


def _in_kernel(at: Minimum, tangents: dict[str, Array]) -> list[Array]:
    """`reference.push_forward`, for tangents that are named "y" or "B"."""
    names = tuple(tangents)

    def named(vectors: Sequence[Array]) -> tuple[Array | None, Array | None]:
        given = dict(zip(names, vectors, strict=True))
        return given.get("y"), given.get("B")

    def push_forward(at: Minimum, vectors: Sequence[Array]) -> Sequence[Array]:
        return reference.push_forward(at, *named(vectors))

    def fast_push_forward(at: Minimum, vectors: Sequence[Array]) -> Sequence[Array]:
        return trial_by_trial(
            reference.push_forward, at, *named(vectors), kernel=fused.push_forward
        )

    def pull_back(at: Minimum, cotangents: Sequence[Array]) -> Sequence[Array]:
        zeros = [jnp.zeros_like(getattr(at.data, name)) for name in names]
        return jax.vjp(functools.partial(push_forward, at), zeros)[1](tuple(cotangents))[0]

    def kernel_pull_back(at: Minimum, cotangents: Sequence[Array]) -> Sequence[Array]:
        return fused.pull_back(at, cotangents[0], cotangents[1], names)

    def fast_pull_back(at: Minimum, cotangents: Sequence[Array]) -> Sequence[Array]:
        return trial_by_trial(pull_back, at, cotangents, kernel=kernel_pull_back)

    forward = Direction(fast_push_forward, push_forward)
    backward = Direction(fast_pull_back, pull_back)
    return linear_map(forward, backward, at, list(tangents.values()))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimiser(is_fused: bool, at: Minimum) -> tuple[Array, Array]:
    """τ and the coefficients, as the functions of y and B that keep the cost's gradient zero."""
    return at.tau, at.coefficients


@own_promotion
def _minimiser_jvp(is_fused: bool, primals: tuple[Minimum], tangents: tuple[Minimum]) -> Any:
    # The rule calls the function again, so that higher derivatives see the minimum move.
    sources = _minimiser(is_fused, primals[0])
    at = primals[0]._replace(tau=sources[0], coefficients=sources[1])
    changes = {name: getattr(tangents[0].data, name) for name in ("y", "B")}
    changes = {name: each for name, each in changes.items() if not isinstance(each, SymbolicZero)}
    if not changes:
        return sources, jax.tree.map(jnp.zeros_like, sources)
    if is_fused:
        return sources, tuple(_in_kernel(at, changes))
    return sources, reference.push_forward(at, changes.get("y"), changes.get("B"))


_minimiser.defjvp(_minimiser_jvp, symbolic_zeros=True)


def _packed_errors(data: Data, tau: Array, coefficients: Array) -> Array:
    return ravel_pytree(reference.errors(data, tau, coefficients))[0]


def _formulas(data: Data, tau: Array, coefficients: Array, B: Array, values: Outputs) -> Outputs:
    """The outputs as differentiable functions. `values` gives only their shapes."""
    d, h = split_amplitudes(coefficients)
    X = deferred(reference.data_matrix, values.X, tau, coefficients, B)
    psf = deferred(reference.psfs, values.psf, h, B)
    packed, unpack = ravel_pytree(values.errors)
    errors = unpack(deferred(_packed_errors, packed, data, tau, coefficients))
    return Outputs(d, h, X, psf, errors)


def with_derivatives(
    at: Minimum, values: Outputs, B: Complex[Array, "*grid s"], is_fused: bool
) -> tuple[Float[Array, "r dims"], Outputs]:
    """τ and the other outputs, with their derivatives. B is the user's, without any weights."""
    tau, coefficients = _minimiser(is_fused, at)
    inputs = at.data, tau, coefficients, B
    return tau, with_derivative_of(_formulas, values, at.is_differentiable, inputs, values)
