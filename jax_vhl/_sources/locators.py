"""The sources' parameters from the signal subspace of the Hankel lift, by MUSIC or ESPRIT.

The lift H(X) has a column for each point of a grid whose shape is called n2, which is about half
that of the samples. On that grid, a source's steering vector is a[j] = exp(−(2πi·τ + decay)·j). The
signal subspace is the span of the r sources' steering vectors, and the rows of `V` are a basis of
it. A row of theta holds τ along each axis and then, if the sources are damped, the decay along
each.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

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

# The names by which a caller chooses a method.
LOCATORS = ("music", "esprit")

# In 2-D, ESPRIT takes the eigenvectors of the first axis's shift matrix plus this multiple of the
# second's. Chosen by judgement: any number would do that has no special modulus or phase.
SECOND_SHIFT_WEIGHT = 0.53 + 0.71j

# MUSIC's grid search has at least this number of points in each bin, along each axis. Chosen by
# judgement.
MUSIC_OVERSAMPLING = 4
# It skips a point if under this share of the steering vector's energy lies outside the span of the
# sources that are already found, since its criterion tends to 0/0 there. Chosen by judgement.
LEAST_NEW_SHARE = 1e-3
# Gauss–Newton starts this share of a grid step beside the best point, since the midpoint of a
# symmetric pair of sources is a stationary point. Chosen by judgement.
START_OFFSET = 0.01
# One step changes a parameter by at most its width divided by this. Chosen by judgement.
STEPS_PER_WIDTH = 8
# The most steps towards one minimum of the null spectrum. Chosen by judgement.
MAX_MUSIC_STEPS = 60
# The steps end when they are under the rounding of τ plus this number of machine epsilons, in bins.
# Chosen by judgement.
STEP_EPSILONS = 64

# The number of times that the channels are turned to the phase of their sum. Chosen by judgement.
ALIGNMENT_PASSES = 3
# The most steps of the lifted solver, when it only supplies a start. Chosen by judgement.
LIFT_STEPS = 150
# Its `gtol` then, which is relative. Chosen by judgement.
LIFT_TOLERANCE = 1e-3


def _within_bounds(theta: Float[Array, "r p"], shape: Shape) -> Float[Array, "r p"]:
    """Clip the decays, if there are any, to their bounds for a record of this shape."""
    if theta.shape[1] == len(shape):
        return theta
    return jnp.clip(theta, *(bound.astype(theta.dtype) for bound in decay_bounds(shape)))


def _orthonormal(V: Complex[Array, "r *n2"]) -> Complex[Array, "r *n2"]:
    """Orthonormal rows by QR. For every k, the first k of them span the first k rows of V."""
    Q, _ = jnp.linalg.qr(V.reshape(len(V), -1).T)
    return Q.T.reshape(V.shape)


def esprit(V: Complex[Array, "r *n2"], damped: bool) -> Float[Array, "r p"]:
    """The sources' parameters by least-squares ESPRIT.

    A shift by one sample multiplies a steering vector by its pole, exp(−2πi·τ − decay). So the
    poles are the eigenvalues of the r × r matrix that shifts the subspace. In 2-D the matrices of
    the two axes have the same eigenvectors, which pairs each source's two poles.
    """
    return esprit_of_orthonormal(_orthonormal(V), damped)


def esprit_of_orthonormal(V: Complex[Array, "r *n2"], damped: bool) -> Float[Array, "r p"]:
    """`esprit`, for rows that are orthonormal already."""
    r = len(V)

    def shift_matrix(axis: int) -> Complex[Array, "r r"]:
        """The least-squares solution S of beforeᵀ·S = afterᵀ."""
        before = lax.slice_in_dim(V, 0, -1, axis=axis).reshape(r, -1)
        after = lax.slice_in_dim(V, 1, None, axis=axis).reshape(r, -1)
        gram = matmul(before.conj(), before.T)
        return matmul(inverse(with_jitter(gram, epsilon(gram))), matmul(before.conj(), after.T))

    shifts = [shift_matrix(axis) for axis in range(1, V.ndim)]
    if len(shifts) == 1:
        eigenvalues, _ = eig(shifts[0])
        poles = eigenvalues[:, None]
    else:
        # A generic mixture keeps the eigenvalues apart when two sources share a coordinate.
        _, vectors = eig(shifts[0] + SECOND_SHIFT_WEIGHT * shifts[1])
        diagonals = [jnp.diagonal(jnp.linalg.solve(vectors, matmul(S, vectors))) for S in shifts]
        poles = jnp.stack(diagonals, 1)
    tau = -jnp.angle(poles) / (2 * np.pi)
    if not damped:
        return tau
    decay = -jnp.log(abs2(poles)) / 2
    return jnp.concatenate([tau, decay], 1)


def _project_out(rows: Complex[Array, "r m"], a: Complex[Array, " m"]) -> Complex[Array, " m"]:
    """The part of `a` that is orthogonal to the rows, which must be orthonormal or zero."""
    return a - matmul(matmul(rows.conj(), a), rows)


def _music_residual(
    source: Float[Array, " p"], U: Complex[Array, "r *n2"], found: Complex[Array, "r *n2"]
) -> Complex[Array, " m"]:
    """The vector whose squared norm `music` minimises, for one row of theta.

    It is the steering vector's part in the noise subspace, divided by the norm of its part outside
    the span of the sources found so far. `U` and `found` are orthonormal bases of the signal
    subspace and of that span.
    """
    a = steering(source[None], U.shape[1:]).reshape(-1)
    new_norm = jnp.sqrt(jnp.sum(abs2(_project_out(found.reshape(len(U), -1), a))))
    return _project_out(U.reshape(len(U), -1), a) / new_norm


def _span_of_first(
    k: Int[Array, ""], theta: Float[Array, "r p"], n2: Shape
) -> Complex[Array, "r *n2"]:
    """Orthonormal rows that span the first k sources' steering vectors, then rows of zeros."""
    rows = _orthonormal(steering(theta, n2))
    is_among_first = jnp.arange(len(theta)) < k
    return jnp.where(is_among_first.reshape(-1, *[1] * len(n2)), rows, 0)


def _share_outside(rows: Complex[Array, "r *n2"], size: Shape) -> Float[Array, "*size"]:
    """The share of an undamped steering vector's energy outside the rows' span, on a grid of τ."""
    return 1 - sum_over(abs2(fft(rows.conj(), size))) / math.prod(rows.shape[1:])


class _GaussNewtonState(NamedTuple):
    """The state of the descent to one source."""

    steps: Int[Array, ""]
    source: Float[Array, " p"]  # its row of theta
    last_move: Float[Array, ""]  # the largest change of a parameter in the last step, in bins


def _nearest_minimum(
    start: Float[Array, " p"], U: Complex[Array, "r *n2"], found: Complex[Array, "r *n2"]
) -> Float[Array, " p"]:
    """Minimise the norm of `_music_residual` from `start`, by Gauss–Newton with limited steps."""
    n2, real, eps = U.shape[1:], start.dtype, epsilon(U)
    # Steps are in bins for τ, and in nepers over the grid for a decay.
    units = np.resize(n2, len(start)).astype(real)

    def residual_twice(source: Array) -> tuple[Array, Array]:
        """`jacfwd` differentiates the first copy, and returns the second as it is."""
        residual = _music_residual(source, U, found)
        return residual, residual

    def take_step(state: _GaussNewtonState) -> _GaussNewtonState:
        J, residual = jax.jacfwd(residual_twice, has_aux=True)(state.source)
        J = J / units[None]
        normal = with_jitter(matmul(J.conj().T, J).real, eps)
        step = -matmul(inverse(normal), matmul(J.conj().T, residual).real)
        longest = line_width(state.source[None], n2)[0] / STEPS_PER_WIDTH
        step = jnp.nan_to_num(jnp.clip(step, -longest, longest))
        return _GaussNewtonState(
            steps=state.steps + 1,
            source=_within_bounds((state.source + step / units)[None], n2)[0],
            last_move=jnp.abs(step).max(),
        )

    def is_unfinished(state: _GaussNewtonState) -> Array:
        tolerance = eps * (max(n2) + STEP_EPSILONS)
        return (state.steps < MAX_MUSIC_STEPS) & (state.last_move > tolerance)

    first = _GaussNewtonState(jnp.int32(0), start, last_move=jnp.ones((), real))
    return lax.while_loop(is_unfinished, take_step, first).source


def music(V: Complex[Array, "r *n2"], damped: bool) -> Float[Array, "r p"]:
    """The sources' parameters by sequential MUSIC: for each, a grid search and then Gauss–Newton.

    Each source minimises ‖(I − P)·a‖²/‖(I − Q)·a‖² over steering vectors a, where P projects onto
    the signal subspace and Q onto the sources found before it. The numerator is MUSIC's null
    spectrum. The denominator cancels the zeros that are already found, as in RAP-MUSIC (Mosher and
    Leahy, 1999), so that a close neighbour needs no finer grid. The grid has no decays.
    """
    U = _orthonormal(V)
    r, n2, real = len(V), V.shape[1:], U.real.dtype
    dims = len(n2)
    p = 2 * dims if damped else dims
    size = fast_shape(n2, MUSIC_OVERSAMPLING)
    null_spectrum = _share_outside(U, size)

    def add_source(k: Array, theta: Array) -> Array:
        found = _span_of_first(k, theta, n2)
        new_share = _share_outside(found, size)
        score = jnp.where(new_share > LEAST_NEW_SHARE, -null_spectrum / new_share, -jnp.inf)
        index = jnp.unravel_index(argmax(score), size)
        tau = (jnp.stack(index).astype(real) + START_OFFSET) / np.array(size, real)
        source = _nearest_minimum(jnp.pad(tau, (0, p - dims)), U, found)
        return theta.at[k].set(source)

    return lax.fori_loop(0, r, add_source, jnp.zeros((r, p), real))


def music_with_derivative(
    theta: Float[Array, "r p"], V: Complex[Array, "r *n2"]
) -> Float[Array, "r p"]:
    """Return theta, which `music` found from V, with its derivative with respect to V.

    The gradient of each source's criterion is zero there, so the implicit function theorem applies.
    """

    def gradients(theta: Array, V: Array) -> Float[Array, "r p"]:
        U = _orthonormal(V)

        def of_source(k: Array) -> Float[Array, " p"]:
            found = _span_of_first(k, theta, V.shape[1:])
            return jax.grad(lambda row: jnp.sum(abs2(_music_residual(row, U, found))))(theta[k])

        return lax.map(of_source, jnp.arange(len(theta)))

    def solve(theta: Array, V: Array, rhs: Array) -> Float[Array, "r p"]:
        jacobian = jax.jacfwd(gradients)(theta, V).reshape(theta.size, theta.size)
        return jnp.linalg.solve(jacobian, rhs.reshape(-1)).reshape(theta.shape)

    return implicit_root(gradients, solve, theta, V)


@program(0, 1, 2)
def locate(
    locator: str, damped: bool, shape: Shape, V: Complex[Array, "r *n2"]
) -> Float[Array, "r p"]:
    """Run one of the `LOCATORS`. The answer is finite, and in bounds for samples of this shape."""
    method = music if locator == "music" else esprit
    return _within_bounds(jnp.nan_to_num(method(V, damped)), shape)


@program(0)
def signal_subspace(
    rank: int, X: Complex[Array, "s *grid"], B: Complex[Array, "*grid s"]
) -> Complex[Array, "r *n2"]:
    """The signal subspace of a solver's X: the right factor of a truncated SVD of its lift.

    Each row of X is first multiplied by the largest modulus of its function in B. The answer then
    does not depend on how those functions are scaled.
    """
    largest = jnp.abs(jnp.nan_to_num(B, posinf=0, neginf=0)).reshape(-1, len(X)).max(0)
    factors, _ = leading_factors(X * largest.reshape(-1, *[1] * (X.ndim - 1)), rank)
    return factors.V


def as_one_channel(
    inputs: Inputs, B: Complex[Array, "*grid s"]
) -> tuple[Complex[Array, "*grid"], Complex[Array, "*grid s"]]:
    """y and B for a lifted solver, which knows nothing of weights, backgrounds or channels.

    Both are weighted. The background is projected out of y, and its channels are summed.
    """
    samples = prepare(inputs, B.shape[:-1])
    y = samples.without_background(samples.y)
    if len(y) > 1:
        # Each channel is turned to the phase of their sum, so that they do not cancel.
        for _ in range(ALIGNMENT_PASSES):
            with_sum = matmul(y.reshape(len(y), -1).conj(), y.sum(0).reshape(-1))
            y = y * jnp.exp(1j * jnp.angle(with_sum)).reshape(-1, *[1] * (y.ndim - 1))
    return y.sum(0), scale(B, samples.weights[..., None])


@program(0, 1)
def lifted_locations(
    rank: int, damped: bool, inputs: Inputs, B: Complex[Array, "*grid s"]
) -> Float[Array, "r p"]:
    """A start for the fit: ESPRIT on the subspace of a rough solution of the lifted problem."""
    solver = ScaledCG(rank, max_steps=LIFT_STEPS, gtol=LIFT_TOLERANCE)
    problem = whiten(*as_one_channel(inputs, B), inputs.mask)
    V = descend(solver, problem).iterate.point.factors.V
    return locate("esprit", damped, B.shape[:-1], V)
