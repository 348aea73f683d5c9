"""The direct fit's way into the C++ kernel. `_kernel/direct/binding.h` is the other side.

The kernel takes an empty array for an argument that was not given.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Complex, Float

from ..._solvers.fused import kernel_call, result_of_code
from .records import Answer, Data, Errors, Minimum


def _options(B: Array, rank: int, max_swaps: int = 0) -> dict[str, Any]:
    return {
        "axes": np.int64(B.ndim - 1),
        "rank": np.int64(rank),
        "max_swaps": np.int64(min(max_swaps, 2**31 - 1)),
    }


def _or_empty(array: Array | None, dtype: Any) -> Array:
    return jnp.zeros(0, dtype) if array is None else array


def _shaped_like(array: Array) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(array.shape, array.dtype)


def fit(rank: int, max_swaps: int, data: Data, init: Float[Array, "r dims"] | None) -> Answer:
    y, B = data.y, data.B
    real, dims = np.finfo(y.dtype).dtype, y.ndim
    number, flag = ShapeDtypeStruct((), real), ShapeDtypeStruct((), bool)
    locations = ShapeDtypeStruct((rank, dims), real)
    columns = ShapeDtypeStruct((B.shape[-1], rank), y.dtype)
    outputs = {
        "tau": locations,
        "coefficients": columns,
        "d": ShapeDtypeStruct((rank,), y.dtype),
        "h": columns,
        "tau_std": locations,
        "d_std": ShapeDtypeStruct((rank,), real),
        "noise_std": number,
        "residual": number,
        "unexplained": number,
        "missed": flag,
        "missed_tau": ShapeDtypeStruct((dims,), real),
        "is_minimum": flag,
        "code": ShapeDtypeStruct((), np.int32),
    }
    values = kernel_call("direct_fit", list(outputs.values()))(
        y,
        B,
        _or_empty(data.mask, bool),
        _or_empty(data.noise_std, real),
        _or_empty(init, real),
        **_options(B, rank, max_swaps),
    )
    fields = dict(zip(outputs, values, strict=True))
    errors = Errors(*(fields.pop(name) for name in Errors._fields))
    result = result_of_code(fields.pop("code"))
    return Answer(**fields, errors=errors, result=result)


def data_matrix(
    tau: Float[Array, "r dims"], coefficients: Complex[Array, "s r"], B: Complex[Array, "*grid s"]
) -> Complex[Array, "s *grid"]:
    X = ShapeDtypeStruct((B.shape[-1], *B.shape[:-1]), B.dtype)
    return kernel_call("data_matrix", X)(B, tau, coefficients, **_options(B, len(tau)))


def psfs(h: Complex[Array, "s r"], B: Complex[Array, "*grid s"]) -> Complex[Array, "*grid r"]:
    rank = h.shape[1]
    psf = ShapeDtypeStruct((*B.shape[:-1], rank), B.dtype)
    return kernel_call("psfs", psf)(B, h, **_options(B, rank))


def _call_at(entry: str, outputs: list[ShapeDtypeStruct], at: Minimum, *vectors: Array) -> Any:
    y, B, mask, _ = at.data
    point = y, B, _or_empty(mask, bool), at.tau, at.coefficients, at.is_differentiable
    return kernel_call(entry, outputs)(*point, *vectors, **_options(B, len(at.tau)))


def push_forward(at: Minimum, dy: Array | None, dB: Array | None) -> tuple[Array, Array]:
    """The tangents of τ and the coefficients. None stands for a tangent of zero."""
    dtype, outputs = at.data.y.dtype, [_shaped_like(at.tau), _shaped_like(at.coefficients)]
    dtau, dcoefficients = _call_at(
        "push_forward", outputs, at, _or_empty(dy, dtype), _or_empty(dB, dtype)
    )
    return dtau, dcoefficients


def pull_back(
    at: Minimum, of_tau: Array, of_coefficients: Array, wanted: tuple[str, ...]
) -> list[Array]:
    """The transpose of `push_forward`: the cotangents of those of "y" and "B" that are wanted."""
    names, nothing = ("y", "B"), ShapeDtypeStruct((0,), at.data.y.dtype)
    outputs = [_shaped_like(getattr(at.data, k)) if k in wanted else nothing for k in names]
    cotangents = _call_at("pull_back", outputs, at, of_tau, of_coefficients)
    return [cotangents[names.index(name)] for name in wanted]
