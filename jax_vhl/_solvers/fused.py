"""The lifted solvers' way into the C++ kernel."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import _kernel
from .._core.checks import block_shapes
from .._core.results import Result
from .._lifted.objective import BALANCE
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
)
# In the order of `Numbers` in `_kernel/descent.h`.
NUMBERS = ("rtol", "atol", "gtol", "step_size", "mu", "sigma")
SWITCHES = ("is_scaled_cg", "conjugate", "project", "hankel", "whiten")


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        'gradient="fused" needs the C++ kernel, which was not built or does not load, so the '
        "closed form runs in JAX. Install a C++17 compiler, and then jax-vhl again.",
        RuntimeWarning,
        stacklevel=2,
    )


def is_available() -> bool:
    if _kernel.kernel() is None:
        _warn_once()
    return _kernel.kernel() is not None


def if_built() -> dict[str, Any]:
    """The argument with which our own commands choose the kernel."""
    return {"gradient": "fused"} if _kernel.kernel() else {}


def _options(rank: int, **given: Any) -> dict[str, Any]:
    switches = (*SWITCHES, "has_step", "has_mu", "has_sigma")
    return {
        "rank": np.int64(rank),
        "max_steps": np.int64(min(given.get("max_steps", 0), 2**31 - 1)),
        **{name: np.float64(given.get(name, 0)) for name in ("data_weight", "balance")},
        **{name: np.bool_(given.get(name, False)) for name in switches},
    }


def solve(
    settings: dict[str, Any],
    y: Complex[Array, " n"],
    B: Complex[Array, "n s"],
    mask: Array | None,
    init: Array | None,
) -> Solution:
    """`settings` holds the kernel's options, and its numbers or None."""
    (n, s), real, shaped = B.shape, y.real.dtype, jax.ShapeDtypeStruct
    (n1,), (n2,) = block_shapes((n,))
    given = [settings.get(name) for name in NUMBERS]
    has = {
        f"has_{name.split('_')[0]}": x is not None for name, x in zip(NUMBERS, given, strict=True)
    }
    outputs = (
        shaped((s, n), y.dtype),
        shaped((s * n1 + n2, settings["rank"]), y.dtype),
        shaped((), np.int32),
        shaped((), real),
        shaped((), np.int32),
    )
    call = jax.ffi.ffi_call(
        f"jax_vhl_solve_{_kernel.kernel()}", outputs, vmap_method="broadcast_all"
    )
    X, M, steps, residual, code = call(
        y,
        B,
        jnp.zeros(0, bool) if mask is None else mask,
        jnp.zeros(0, y.dtype) if init is None else init.astype(y.dtype),
        jnp.stack([jnp.asarray(-1 if x is None else x, real) for x in given]),
        **_options(**settings, **has),
    )
    result = jax.tree.map(lambda *codes: jnp.asarray(np.array(codes))[code], *RESULTS)
    return Solution(X, M, steps, residual, result, None)


def value_and_gradient(
    M: Complex[Array, "rows r"],
    y: Complex[Array, " n"],
    B: Complex[Array, "n s"],
    hankel: bool = False,
    repeats: tuple[int, int] = (0, 0),
) -> tuple[Float[Array, ""], Complex[Array, "rows r"]]:
    """The kernel's f(M) and ∇f, for tests. Benchmarks repeat the gradient, or its transforms."""
    outputs = jax.ShapeDtypeStruct((), M.real.dtype), jax.ShapeDtypeStruct(M.shape, M.dtype)
    options = _options(M.shape[1], hankel=hankel, data_weight=1, balance=BALANCE)
    call = jax.ffi.ffi_call(f"jax_vhl_differentiate_{_kernel.kernel()}", outputs)
    value, gradient = call(M, y, B, np.array(repeats, np.int32), **options)
    return value, gradient
