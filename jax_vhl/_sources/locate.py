"""`locate`: the paper's last step, from a data matrix to its sources' locations."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .._core.batching import entry_point
from .._core.checks import as_array, check_choice, check_rank, complex_dtype
from .._core.compilation import own_promotion
from .._core.linalg import epsilon, matmul
from .._core.varying import unchecked
from .._operators.fourier import wrap
from .._solvers.subspace import differentiable_subspace
from .locators import LOCATORS, MAX_MUSIC_STEPS, esprit_of_orthonormal

# The longest step down MUSIC's null spectrum, in radians of phase across the subspace's grid. It is
# an eighth of a lobe, so that no step jumps into the next one.
LONGEST_STEP = 2 * np.pi / 8


@entry_point
def locate(X: ArrayLike, rank: int, method: str = "music") -> Float[Array, "r *dims"]:
    """The locations τ of the sources in X = Σ_k c_k·a(τ_k)ᵀ, ascending in [0, 1).

    Both methods start from the r leading right singular vectors of X's Hankel lift, which is never
    formed. It jits, vmaps and differentiates. It judges nothing: for a verdict, use `recover`. If X
    is zero, as from a failed solver, τ is zero. If X is not finite, τ is NaN. Neither has a slope.

    Args:
        X: the data matrix, of shape (s, n) or (s, n_a, n_b), such as a solver's `X`. A vector is
            one row.
        rank: the number of sources.
        method: "esprit" takes τ from the eigenvalues of that subspace's shift. "music" goes on from
            there to the nearest peaks of the MUSIC pseudospectrum, so it needs no grid. Two sources
            that share one peak both end on it.

    Returns:
        τ, of shape (r,), or (r, 2) in two dimensions.
    """
    X = as_array(X, "X")
    check_choice(method, "method", LOCATORS)
    if X.ndim == 1:
        X = X[None]
    if X.ndim not in (2, 3) or len(X) == 0 or min(X.shape[1:]) < 2:
        raise ValueError(
            f"X must have shape (s, n) or (s, n_a, n_b), with at least 2 samples along each axis, "
            f"not {X.shape}. For a batch, use jax.vmap."
        )
    return _locate(check_rank(rank, X.shape[1:], len(X)), method, X)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _locate(rank: int, method: str, X: Array) -> Array:
    X = X.astype(complex_dtype(X))
    V = differentiable_subspace(rank, X)
    tau = esprit_of_orthonormal(V, damped=False) if method == "esprit" else _music(V)
    # An unusable X has a subspace of zeros. The product keeps a NaN of X, and no other part of it.
    is_usable = (V != 0).any()
    tau = jnp.where(is_usable, wrap(tau), 0 * lax.stop_gradient(X).real.sum())
    tau = tau[jnp.argsort(tau[:, 0])]
    return tau[:, 0] if X.ndim == 2 else tau


class NullSpectrum(NamedTuple):
    """Half the derivatives of q(τ) = ‖a(τ)‖² − ‖V̄·a(τ)‖² at each source, with ‖a‖ = 1.

    They are taken with respect to the phase that τ gains across the grid, 2π·τ·n2.
    """

    slope: Float[Array, "r dims"]
    gauss_newton: Float[Array, "r dims dims"]  # never negative, so it always points downhill
    hessian: Float[Array, "r dims dims"]


def _null_spectrum(tau: Float[Array, "r dims"], V: Complex[Array, "r *n2"]) -> NullSpectrum:
    shape, (rank, dims) = V.shape[1:], tau.shape
    sizes = np.array(shape)[:, None]
    index = np.indices(shape).reshape(dims, -1) - (sizes - 1) / 2
    u = index / sizes
    # a, and its first and second derivatives, are a times 1, −i·u and −u·u.
    weights = np.vstack([np.ones((1, u.shape[1])), -1j * u, -(u[:, None] * u).reshape(dims**2, -1)])
    phase = (tau[:, :, None] * (-2 * np.pi * index).astype(tau.dtype)).sum(1)
    a = lax.complex(jnp.cos(phase), jnp.sin(phase)) / u.shape[1] ** 0.5
    inside = matmul(a[:, None] * weights.astype(V.dtype), V.reshape(rank, -1).conj().T)
    products = matmul(inside.conj(), inside.mT).real
    first = slice(1, 1 + dims)
    spread = (u @ u.T / u.shape[1]).astype(tau.dtype)  # ‖a′‖², the same at every τ
    bend = products[:, 0, 1 + dims :].reshape(rank, dims, dims)
    own = products[:, first, first]
    return NullSpectrum(-products[:, 0, first], spread - own, -bend - own)


def _step(matrix: Float[Array, "r dims dims"], slope: Float[Array, "r dims"]) -> Array:
    """−matrix⁻¹·slope for each source, by Cramer's rule. It is 0 where the matrix is singular."""
    if slope.shape[1] == 1:
        determinant, scaled = matrix[:, 0], slope
    else:
        a, b, d = matrix[:, 0, :1], matrix[:, 0, 1:], matrix[:, 1, 1:]
        determinant = a * d - b * b
        scaled = jnp.hstack([d, a]) * slope - b * slope[:, ::-1]
    is_definite = determinant > 0
    return jnp.where(is_definite, -scaled / jnp.where(is_definite, determinant, 1), 0)


def _in_turns(phase: Float[Array, "r dims"], V: Array) -> Float[Array, "r dims"]:
    return phase / (2 * np.pi * np.array(V.shape[1:])).astype(phase.dtype)


class _Descent(NamedTuple):
    steps: Int[Array, ""]
    tau: Float[Array, "r dims"]
    last_move: Float[Array, ""]  # the longest, in τ


def _descend(V: Complex[Array, "r *n2"]) -> Float[Array, "r dims"]:
    """From ESPRIT's locations to the nearest minima of the null spectrum."""

    def step(state: _Descent) -> _Descent:
        local = _null_spectrum(state.tau, V)
        # Gauss–Newton is safe anywhere, but near a shallow minimum only Newton's method is quick.
        is_convex = _step(local.hessian, local.slope) * local.slope < 0
        matrix = jnp.where(is_convex.all(1)[:, None, None], local.hessian, local.gauss_newton)
        move = _in_turns(jnp.clip(_step(matrix, local.slope), -LONGEST_STEP, LONGEST_STEP), V)
        return _Descent(state.steps + 1, state.tau + move, jnp.abs(move).max())

    def goes_on(state: _Descent) -> Array:
        return (state.steps < MAX_MUSIC_STEPS) & (state.last_move > 4 * epsilon(V))

    start = esprit_of_orthonormal(V, damped=False)
    return lax.while_loop(
        goes_on, step, _Descent(jnp.int32(0), start, jnp.ones((), start.dtype))
    ).tau


@jax.custom_jvp
def _music(V: Complex[Array, "r *n2"]) -> Float[Array, "r dims"]:
    return unchecked(_descend, V)


@_music.defjvp
@own_promotion
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Any]:
    """The slope stays zero at a minimum, so τ moves by one Newton step against its change."""
    tau = _music(*primals)
    local, change = jax.jvp(functools.partial(_null_spectrum, tau), primals, tangents)
    return tau, _in_turns(_step(local.hessian, change.slope), primals[0])
