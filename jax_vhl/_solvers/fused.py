"""The way into the C++ kernel, and the lifted solvers' calls of it."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .. import _kernel
from .._core.checks import block_shapes
from .._core.results import Result
from .._lifted.objective import BALANCE
from .._lifted.spectral import converged_lanczos_steps
from .solution import Solution

# In the order of `_kernel/result.h`.
RESULTS = (
    Result.converged,
    Result.converged_absolute,
    Result.stationary,
    Result.max_steps,
    Result.diverged,
    Result.projection_active,
    Result.nonfinite_input,
    Result.zero_data,
    Result.rank_deficient_basis,
    Result.too_few_samples,
    Result.invalid_noise,
    Result.unverified,
)
# In the order of `Numbers` in `_kernel/descent.h`.
NUMBERS = ("rtol", "atol", "gtol", "step_size", "mu", "sigma")
SWITCHES = ("is_scaled_cg", "conjugate", "project", "hankel", "whiten")


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        'gradient="fused" takes the closed form in JAX, since the C++ kernel cannot be used: '
        + _kernel.why_unusable(),
        RuntimeWarning,
        stacklevel=2,
    )


def is_built() -> bool:
    """Whether there is a kernel that this CPU runs and this jaxlib accepts."""
    return any(map(_kernel.is_usable, _kernel.INSTRUCTION_SETS)) and _kernel.kernel() is not None


def is_available() -> bool:
    """`is_built`, with a warning if it is not."""
    if not is_built():
        _warn_once()
    return is_built()


def if_built() -> dict[str, Any]:
    """The argument with which our own commands choose the kernel."""
    return {"gradient": "fused"} if is_built() else {}


def kernel_call(entry: str, outputs: Any) -> Any:
    """The function that calls one of the kernel's entry points, for outputs of these shapes."""
    name = _kernel.kernel()
    if name is None or not _kernel.is_usable(name):
        raise RuntimeError(f"The C++ kernel cannot be used: {_kernel.why_unusable()}")
    return jax.ffi.ffi_call(f"jax_vhl_{entry}_{name}", outputs, vmap_method="broadcast_all")


def result_of_code(code: Int[Array, ""]) -> Result:
    """The `Result` that the kernel's own number stands for."""
    return jax.tree.map(lambda *codes: jnp.asarray(np.array(codes))[code], *RESULTS)


def _options(axes: int, rank: int, **given: Any) -> dict[str, Any]:
    switches = (*SWITCHES, "has_step", "has_mu", "has_sigma")
    return {
        "axes": np.int64(axes),
        "rank": np.int64(rank),
        "max_steps": np.int64(min(given.get("max_steps", 0), 2**31 - 1)),
        **{name: np.float64(given.get(name, 0)) for name in ("data_weight", "balance")},
        **{name: np.bool_(given.get(name, False)) for name in switches},
    }


def solve(
    settings: dict[str, Any],
    y: Complex[Array, "*grid"],
    B: Complex[Array, "*grid s"],
    mask: Array | None,
    init: Array | None,
) -> Solution:
    """`settings` holds the kernel's options, and its numbers or None."""
    s, real, shaped = B.shape[-1], y.real.dtype, jax.ShapeDtypeStruct
    n1, n2 = map(math.prod, block_shapes(y.shape))
    given = [settings.get(name) for name in NUMBERS]
    has = {
        f"has_{name.split('_')[0]}": x is not None for name, x in zip(NUMBERS, given, strict=True)
    }
    outputs = (
        shaped((s, *y.shape), y.dtype),
        shaped((s * n1 + n2, settings["rank"]), y.dtype),
        shaped((), np.int32),
        shaped((), real),
        shaped((), np.int32),
    )
    X, M, steps, residual, code = kernel_call("solve", outputs)(
        y,
        B,
        jnp.zeros(0, bool) if mask is None else mask,
        jnp.zeros(0, y.dtype) if init is None else init.astype(y.dtype),
        jnp.stack([jnp.asarray(-1 if x is None else x, real) for x in given]),
        **_options(y.ndim, **settings, **has),
    )
    return Solution(X, M, steps, residual, result_of_code(code), None)


def comply(
    force: Complex[Array, "s *grid"],
    y: Complex[Array, "*grid"],
    B: Complex[Array, "*grid s"],
    change: Complex[Array, "s s"],
    M: Complex[Array, "rows r"],
    tolerance: Float[Array, ""],
    **settings: Any,
) -> Complex[Array, "s *grid"]:
    """K·force at M, for y and B in working units. `change` takes M's blocks into those units."""
    call = kernel_call("comply", jax.ShapeDtypeStruct(force.shape, force.dtype))
    return call(force, y, B, change, M, tolerance, **_options(y.ndim, M.shape[1], **settings))


def signal_subspace(rank: int, X: Complex[Array, "s *grid"]) -> Complex[Array, "r *n2"]:
    """As in `_lifted/subspace.py`, like the next two."""
    V = jax.ShapeDtypeStruct((rank, *block_shapes(X.shape[1:])[1]), X.dtype)
    options = _options(X.ndim - 1, rank, max_steps=converged_lanczos_steps(rank))
    return kernel_call("subspace", V)(X, **options)


def subspace_tangent(X: Array, V: Array, dX: Array) -> Complex[Array, "r *n2"]:
    call = kernel_call("subspace_tangent", jax.ShapeDtypeStruct(V.shape, V.dtype))
    return call(X, V, dX, **_options(X.ndim - 1, len(V)))


def subspace_cotangent(X: Array, V: Array, cotangent: Array) -> Complex[Array, "s *grid"]:
    call = kernel_call("subspace_cotangent", jax.ShapeDtypeStruct(X.shape, X.dtype))
    return call(X, V, cotangent, **_options(X.ndim - 1, len(V)))


def value_and_gradient(
    M: Complex[Array, "rows r"],
    y: Complex[Array, "*grid"],
    B: Complex[Array, "*grid s"],
    hankel: bool = False,
    repeats: tuple[int, int] = (0, 0),
) -> tuple[Float[Array, ""], Complex[Array, "rows r"]]:
    """The kernel's f(M) and ∇f, for tests. Benchmarks repeat the gradient, or its transforms."""
    outputs = jax.ShapeDtypeStruct((), M.real.dtype), jax.ShapeDtypeStruct(M.shape, M.dtype)
    options = _options(y.ndim, M.shape[1], hankel=hankel, data_weight=1, balance=BALANCE)
    call = kernel_call("differentiate", outputs)
    value, gradient = call(M, y, B, np.array(repeats, np.int32), **options)
    return value, gradient
