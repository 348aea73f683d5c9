"""Locations by sparse Bayesian learning, for when the unknowns all but use up the samples.

The coefficients of each candidate τ get a normal prior, whose variance is that candidate's *power*.
Then y is normal, with the covariance

    Σ = (B·Bᴴ) ∘ (A·diag(powers)·Aᴴ) + the background's covariance + noise·I,

where A holds the candidates' exponentials and ∘ multiplies entry by entry. Maximising that
likelihood over the powers drives most of them to zero (Tipping, 2001). Σ is n × n however many
candidates there are, so hundreds of them can compete where pursuit must choose one at a time.

The powers are first learnt on a grid. The grid's peaks then move freely, while they are thinned to
the rank. All the constants that are marked as tuned are judged by benchmarks/recovery.py (limit).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from .._core.compilation import program
from .._core.lapack import cho_solve, cholesky, solve_triangular
from .._core.linalg import abs2, complex_matmul, einsum, epsilon, gram, matmul, scale
from .._operators.measurement import orthonormalise
from .samples import Inputs, prepare

# The number of grid points in a bin. Tuned.
POINTS_PER_BIN = 4
# The number of updates of the grid's powers. Tuned.
GRID_STEPS = 30
# The exponent of each such update. Below 1, it damps them. Tuned.
GRID_EXPONENT = 0.7
# The noise variance that is assumed on the grid, as a share of the mean power of y. Tuned.
GRID_NOISE = 1e-3
# The candidates that are kept beyond the rank, at each level off the grid. Tuned.
SPARE_BY_LEVEL = (17, 13, 9, 6, 3, 1, 0)
# The noise variance that is assumed at each of those levels, as a share of the mean power. Tuned.
NOISE_BY_LEVEL = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
# The number of steps at each level. Tuned.
STEPS_PER_LEVEL = 10
# The longest move of a candidate in one step, in bins. Tuned.
LONGEST_MOVE = 0.3
# The Levenberg–Marquardt damping of those steps. Tuned.
DAMPING = 1e-3
# The standard deviation of the logarithm of the first powers, in every try but the first. Tuned.
START_SCATTER = 1.5
# With a given noise level, a try succeeds if it leaves under this multiple of the noise that a
# right fit would. Chosen by judgement.
NOISE_TOLERANCE = 1.5
# Otherwise, a try succeeds if it leaves under this share of the last level's noise. Chosen by
# judgement.
EXACT_MISFIT = 1e-3
# The multiplier of Knuth's multiplicative hash: a prime near 2³² over the golden ratio.
HASH_MULTIPLIER = np.uint32(2654435761)


class _Likelihood(NamedTuple):
    """The data, and the parts of their covariance that do not change."""

    y: Complex[Array, "n c"]  # of mean power 1
    basis: Complex[Array, "n s"]  # weighted, with orthogonal columns and rows of mean energy 1
    row_gram: Complex[Array, "n n"]  # basis·basisᴴ
    background_covariance: Complex[Array, "n n"]
    least_noise: Float[Array, ""]  # the given noise variance, or enough to keep Σ definite

    def precision(self, toeplitz: Array, noise: ArrayLike) -> Complex[Array, "n n"]:
        """Σ⁻¹, where `toeplitz` is A·diag(powers)·Aᴴ."""
        identity = jnp.eye(len(self.y), dtype=self.y.dtype)
        covariance = self.row_gram * toeplitz + self.background_covariance
        root = cholesky(covariance + jnp.maximum(noise, self.least_noise) * identity)
        return gram(solve_triangular(root, identity, True).T)

    def times_basis(self, signals: Complex[Array, "n c"]) -> Complex[Array, "n cs"]:
        """Each signal times each conjugate basis function. Aᴴ then correlates with the atoms."""
        return (signals[:, :, None] * self.basis.conj()[:, None]).reshape(len(signals), -1)


def _on_the_grid(data: _Likelihood, powers: Float[Array, " size"]) -> Float[Array, " size"]:
    """Learn the powers of an even grid of τ, by a multiplicative fixed-point iteration.

    For a candidate with atoms Φ, the update multiplies its power by ‖Φᴴ·Σ⁻¹·y‖² over the value
    that Σ predicts for that, c·tr(Φᴴ·Σ⁻¹·Φ). FFTs give both for the whole grid.
    """
    n, c = data.y.shape
    size = len(powers)
    lags = np.subtract.outer(np.arange(n), np.arange(n)).astype(np.int32) % size

    def update(_: int, powers: Array) -> Array:
        precision = data.precision(jnp.fft.fft(powers)[lags], GRID_NOISE)
        # The traces are the Fourier series of the sums along the diagonals of this Hermitian
        # matrix. Reading its upper triangle in rows of n + 1 turns each diagonal into a column.
        upper = jnp.triu(precision * data.row_gram.conj())
        diagonal_sums = jnp.pad(upper.ravel(), (0, n)).reshape(n, n + 1).sum(0)
        products = data.times_basis(matmul(precision, data.y)).T.conj()
        spectra = jnp.fft.fft(jnp.concatenate([diagonal_sums[None, :n], products]), size)
        expected = c * (2 * spectra[0].real - diagonal_sums[0].real)
        observed = abs2(spectra[1:]).sum(0)
        return powers * (observed / jnp.abs(expected)) ** GRID_EXPONENT

    return lax.fori_loop(0, GRID_STEPS, update, powers)


class _Candidates(NamedTuple):
    """The state of the steps off the grid."""

    tau: Float[Array, " m"]
    powers: Float[Array, " m"]
    misfit: Float[Array, ""]  # the mean power of the residual, over the assumed noise variance


def _off_the_grid(data: _Likelihood, tau: Array, powers: Array, rank: int) -> tuple[Array, Array]:
    """Move the candidates by Gauss–Newton steps, while they are thinned and the noise is lowered.

    It returns the τ of the `rank` strongest, and their misfit as in `_Candidates`.
    """
    n, c = data.y.shape
    real = tau.dtype
    j = jnp.arange(n, dtype=real)[:, None] - n // 2
    identity = jnp.eye(len(tau), dtype=real)

    def step(number: Array, state: _Candidates) -> _Candidates:
        level = number // STEPS_PER_LEVEL
        noise = jnp.array(NOISE_BY_LEVEL, real)[level]
        stronger = (state.powers[:, None] < state.powers).sum(1)
        powers = jnp.where(stronger < rank + jnp.array(SPARE_BY_LEVEL)[level], state.powers, 0)

        angle = 2 * np.pi * j * state.tau
        A = lax.complex(jnp.cos(angle), -jnp.sin(angle))
        precision = data.precision(complex_matmul(scale(A, powers), A.conj().T), noise)
        precision_y = matmul(precision, data.y)
        correlations = matmul(A.conj().T, data.times_basis(precision_y)).reshape(len(tau), c, -1)

        # A candidate's posterior mean coefficients are its power times its correlations. J is the
        # derivative of its signal along τ, in bins, and the least squares are weighted by Σ⁻¹.
        shapes = einsum("ns,kcs->nck", data.basis, correlations)
        J = shapes * (scale(A, powers) * (-2j * np.pi / n * j))[:, None]
        precision_J = complex_matmul(precision, J.reshape(n, -1)).reshape(n * c, -1)
        J_adjoint = J.reshape(n * c, -1).conj().T
        normal = complex_matmul(J_adjoint, precision_J).real
        descent = matmul(J_adjoint, precision_y.ravel()).real
        move = cho_solve(cholesky(normal + DAMPING * identity * (normal + 1)), descent)

        # The powers have the same update as on the grid, without its damping.
        expected = c * (A.conj() * complex_matmul(precision * data.row_gram.conj(), A)).real.sum(0)
        ratio = abs2(correlations).sum((1, 2)) / jnp.abs(expected)
        return _Candidates(
            tau=state.tau + jnp.clip(jnp.nan_to_num(move), -LONGEST_MOVE, LONGEST_MOVE) / n,
            powers=powers * ratio,
            # The posterior mean of the residual is noise·Σ⁻¹·y.
            misfit=jnp.maximum(noise, data.least_noise) * abs2(precision_y).mean(),
        )

    steps = len(SPARE_BY_LEVEL) * STEPS_PER_LEVEL
    end = lax.fori_loop(0, steps, step, _Candidates(tau, powers, misfit=0 * tau[0]))
    _, strongest = lax.top_k(end.powers.astype(jnp.float32), rank)
    return end.tau[strongest], end.misfit


def _first_powers(draw: Array, size: int, real: np.dtype) -> Float[Array, " size"]:
    """Equal powers for draw 0, and pseudo-random ones after it, by a hash that needs no key."""
    index = jnp.arange(size, dtype=jnp.uint32) + size * draw.astype(jnp.uint32)
    uniform = ((index**3 * HASH_MULTIPLIER) >> 8).astype(real) / 2**24 - 0.5  # of variance 1/12
    return jnp.exp(START_SCATTER * 12**0.5 * uniform * (draw > 0)) / size


def _grid_peaks(powers: Float[Array, " size"], most: int) -> tuple[Array, Array]:
    """The τ of the strongest local maxima, and their powers with those of both neighbours."""
    before, after = jnp.roll(powers, 1), jnp.roll(powers, -1)
    mass = jnp.where((powers >= before) & (powers > after), before + powers + after, 0)
    _, peaks = lax.top_k(mass.astype(jnp.float32), min(most, len(powers)))
    return peaks.astype(powers.dtype) / len(powers), mass[peaks]


class _BestTry(NamedTuple):
    """The number of tries so far, and the best of them."""

    tries: Int[Array, ""]
    tau: Float[Array, " r"]
    misfit: Float[Array, ""]


@program(0)
def learnt_locations(rank: int, inputs: Inputs, B: Array, tries: ArrayLike) -> Float[Array, "r 1"]:
    """Locate `rank` undamped sources in 1-D.

    It returns the first try that leaves no more than the noise, or else the best of `tries`.
    """
    n, s = B.shape
    samples = prepare(inputs, B.shape[:-1])
    real = samples.weights.dtype
    y = samples.without_background(samples.y)
    mean_power = abs2(y).mean()
    noise = jnp.where(samples.noise_known, samples.noise_variance / mean_power, 0)
    rows, *_ = orthonormalise(jnp.where(samples.weights > 0, scale(B.T, samples.weights), 0))
    basis = rows.T * (n / s) ** 0.5
    Q = samples.background
    data = _Likelihood(
        y=y.T / jnp.sqrt(mean_power),
        basis=basis,
        row_gram=matmul(basis, basis.conj().T),
        background_covariance=jnp.zeros((), y.dtype) if Q is None else n * matmul(Q.T, Q.conj()),
        least_noise=jnp.maximum(noise, 4 * n * epsilon(y)),
    )

    def try_again(best: _BestTry) -> _BestTry:
        powers = _on_the_grid(data, _first_powers(best.tries, POINTS_PER_BIN * n, real))
        tau, powers = _grid_peaks(powers, most=rank + SPARE_BY_LEVEL[0])
        tau, misfit = _off_the_grid(data, tau, powers, rank)
        tau = jnp.where(misfit < best.misfit, tau, best.tau)
        return _BestTry(best.tries + 1, tau, jnp.fmin(misfit, best.misfit))

    def needs_another(best: _BestTry) -> Array:
        # A right fit leaves the share of the noise that its coefficients do not absorb.
        enough = jnp.where(noise > 0, NOISE_TOLERANCE * (1 - rank * s / n), EXACT_MISFIT)
        return (best.tries < tries) & ~(best.misfit < enough)

    nothing = _BestTry(
        tries=jnp.int32(0),
        tau=jnp.arange(rank, dtype=real) / rank,
        misfit=jnp.array(jnp.finfo(real).max, real),
    )
    return lax.while_loop(needs_another, try_again, nothing).tau[:, None] % 1
