"""Locations from the lift's signal subspace, by MUSIC or ESPRIT.

`V` holds, a row each, vectors that span the sources' steering vectors on the n2 grid.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._core.checks import Shape
from .._core.compilation import program
from .._core.eigen import eig
from .._core.linalg import (
    abs2,
    argmax,
    epsilon,
    inverse,
    matmul,
    scale,
    sum_over,
    with_jitter,
)
from .._core.transforms import implicit_root
from .._lifted.spectral import leading_factors
from .._operators.exponentials import decay_bounds, line_width, steering
from .._operators.fourier import fast_shape, fft
from .._operators.measurement import whiten
from .._solvers.driver import descend
from .._solvers.scaled_cg import ScaledCG
from .samples import Inputs, prepare

LOCATORS = ("music", "esprit")
MAX_MUSIC_STEPS = 60
LIFT_STEPS = 150


def _clipped(theta: Float[Array, "r p"], shape: Shape) -> Float[Array, "r p"]:
    if theta.shape[1] == len(shape):
        return theta
    return jnp.clip(theta, *(bound.astype(theta.dtype) for bound in decay_bounds(shape)))


def _orthonormal(V: Complex[Array, "r *n2"]) -> Complex[Array, "r *n2"]:
    return jnp.linalg.qr(V.reshape(len(V), -1).T)[0].T.reshape(V.shape)


def esprit(V: Complex[Array, "r *n2"], damped: bool) -> Float[Array, "r p"]:
    """The eigenvalues of the subspace's shift along each axis, paired by shared eigenvectors."""
    return esprit_of_orthonormal(_orthonormal(V), damped)


def esprit_of_orthonormal(V: Complex[Array, "r *n2"], damped: bool) -> Float[Array, "r p"]:
    """`esprit`, for rows that are orthonormal already."""
    r = len(V)

    def shift_along(axis: int) -> Array:
        before = lax.slice_in_dim(V, 0, -1, axis=axis).reshape(r, -1)
        after = lax.slice_in_dim(V, 1, None, axis=axis).reshape(r, -1)
        G = matmul(before.conj(), before.T)
        return matmul(inverse(with_jitter(G, epsilon(G))), matmul(before.conj(), after.T))

    shifts = [shift_along(axis) for axis in range(1, V.ndim)]
    if len(shifts) == 1:
        poles = eig(shifts[0])[0][:, None]
    else:
        # A generic mixture keeps the eigenvalues apart when two sources share a coordinate.
        mixture = shifts[0] + (0.53 + 0.71j) * shifts[1]
        vectors = eig(mixture)[1]
        diagonals = [jnp.diagonal(jnp.linalg.solve(vectors, matmul(S, vectors))) for S in shifts]
        poles = jnp.stack(diagonals, 1)
    tau = -jnp.angle(poles) / (2 * np.pi)
    return jnp.concatenate([tau, -jnp.log(abs2(poles)) / 2], 1) if damped else tau


def _outside(rows: Complex[Array, "r m"], a: Complex[Array, " m"]) -> Complex[Array, " m"]:
    return a - matmul(matmul(rows.conj(), a), rows)


def _leak(source: Float[Array, " p"], U: Array, taken: Array) -> Complex[Array, " m"]:
    """A steering vector's part in the noise subspace, over its distance from those `taken`.

    The division hides the sources found so far, so that a close neighbour needs no finer grid.
    """
    a = steering(source[None], U.shape[1:]).reshape(-1)
    length = jnp.sqrt(jnp.sum(abs2(_outside(taken.reshape(len(U), -1), a))))
    return _outside(U.reshape(len(U), -1), a) / length


def _first(k: Array, theta: Float[Array, "r p"], n2: tuple[int, ...]) -> Complex[Array, "r *n2"]:
    """Orthonormal rows that span the first k sources, then rows of zeros."""
    rows = _orthonormal(steering(theta, n2))
    return jnp.where((jnp.arange(len(theta)) < k).reshape(-1, *[1] * len(n2)), rows, 0)


def music(V: Complex[Array, "r *n2"], damped: bool) -> Float[Array, "r p"]:
    """The zeros of MUSIC's null spectrum, one at a time: a grid search, then Gauss–Newton."""
    U, r, n2 = _orthonormal(V), len(V), V.shape[1:]
    real, dims, size = U.real.dtype, len(n2), fast_shape(n2, 4)
    eps = epsilon(U)

    def off_grid_span(rows: Array) -> Array:
        return 1 - sum_over(abs2(fft(rows.conj(), size))) / math.prod(n2)

    null_spectrum = off_grid_span(U)

    def find(k: Array, theta: Array) -> Array:
        taken = _first(k, theta, n2)
        room = off_grid_span(taken)
        index = jnp.unravel_index(
            argmax(jnp.where(room > 1e-3, -null_spectrum / room, -jnp.inf)), size
        )
        # Off the grid by a little, since the midpoint of a symmetric pair is a stationary point.
        tau = (jnp.stack(index).astype(real) + 0.01) / np.array(size, real)
        source = jnp.pad(tau, (0, theta.shape[1] - dims))
        bins = np.resize(n2, theta.shape[1]).astype(real)

        def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, source, _ = carry
            J, leak = jax.jacfwd(lambda x: (_leak(x, U, taken),) * 2, has_aux=True)(source)
            J = J / bins[None]
            normal = with_jitter(matmul(J.conj().T, J).real, eps)
            step = -matmul(inverse(normal), matmul(J.conj().T, leak).real)
            limit = line_width(source[None], n2)[0] / 8
            step = jnp.nan_to_num(jnp.clip(step, -limit, limit))
            return (
                steps + 1,
                _clipped((source + step / bins)[None], n2)[0],
                jnp.abs(step).max(),
            )

        _, source, _ = lax.while_loop(
            lambda carry: (carry[0] < MAX_MUSIC_STEPS) & (carry[2] > eps * (max(n2) + 64)),
            descend,
            (jnp.int32(0), source, jnp.ones((), real)),
        )
        return theta.at[k].set(source)

    return lax.fori_loop(0, r, find, jnp.zeros((r, dims * (1 + damped)), real))


def music_as_function(
    theta: Float[Array, "r p"], V: Complex[Array, "r *n2"]
) -> Float[Array, "r p"]:
    """`music`'s answer, with its derivative with respect to V."""

    def slopes(theta: Array, V: Array) -> Array:
        U = _orthonormal(V)

        def slope(k: Array) -> Array:
            taken = _first(k, theta, V.shape[1:])
            return jax.grad(lambda x: jnp.sum(abs2(_leak(x, U, taken))))(theta[k])

        return lax.map(slope, jnp.arange(len(theta)))

    def solve(theta: Array, V: Array, b: Array) -> Array:
        jacobian = jax.jacfwd(slopes)(theta, V).reshape(theta.size, theta.size)
        return jnp.linalg.solve(jacobian, b.reshape(-1)).reshape(theta.shape)

    return implicit_root(slopes, solve, theta, V)


@program(0, 1, 2)
def locate(locator: str, damped: bool, shape: Shape, V: Array) -> Float[Array, "r p"]:
    return _clipped(jnp.nan_to_num((music if locator == "music" else esprit)(V, damped)), shape)


@program(0)
def signal_subspace(rank: int, X: Complex[Array, "s *grid"], B: Array) -> Complex[Array, "r *n2"]:
    """From X alone, with its rows weighted as the basis weights them."""
    sizes = jnp.abs(jnp.nan_to_num(B, posinf=0, neginf=0)).reshape(-1, len(X)).max(0)
    return leading_factors(X * sizes.reshape(-1, *[1] * (X.ndim - 1)), rank)[0].V


def as_one_channel(inputs: Inputs, B: Array) -> tuple[Array, Array]:
    """y and B for a lifted solver: weighted, less the background, and the channels summed."""
    samples = prepare(inputs, B.shape[:-1])
    y = samples.without_background(samples.y)
    # Each channel is turned to the phase of their sum, so that they don't cancel.
    for _ in range(3 * (len(y) > 1)):
        overlap = matmul(y.reshape(len(y), -1).conj(), y.sum(0).reshape(-1))
        y = y * jnp.exp(1j * jnp.angle(overlap)).reshape(-1, *[1] * (y.ndim - 1))
    return y.sum(0), scale(B, samples.weights[..., None])


@program(0, 1)
def lifted_locations(rank: int, damped: bool, inputs: Inputs, B: Array) -> Float[Array, "r p"]:
    solver = ScaledCG(rank, max_steps=LIFT_STEPS, gtol=1e-3)
    V = descend(solver, whiten(*as_one_channel(inputs, B), inputs.mask)).iterate.point.factors.V
    return locate("esprit", damped, B.shape[:-1], V)
