"""Locations by sparse Bayesian learning, for when the unknowns all but use up the samples.

The coefficients of each candidate τ get a normal prior, whose variance is that candidate's *power*.
Then y is normal, with the covariance

    Σ = (B·Bᴴ) ∘ (A·diag(powers)·Aᴴ) + the background's covariance + noise·I,

where A holds the candidates' exponentials and ∘ multiplies entry by entry. Maximising that
likelihood over the powers drives most of them to zero (Tipping, 2001). Σ is n × n however many
candidates there are, so hundreds of them can compete where pursuit must choose one at a time.

With several users, each candidate belongs to one, and Σ has such a first term for each user's B.

The powers are first learnt on a grid. The grid's peaks then move freely, while they are thinned to
the rank. All the constants that are marked as tuned are judged by benchmarks/recovery.py (limit).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from .._core.compilation import program
from .._core.lapack import cho_solve, cholesky, solve_triangular
from .._core.linalg import abs2, complex_matmul, einsum, epsilon, gram, matmul, scale, sum_over
from .._operators.fourier import wrapped_difference
from .models.users import working_bases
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
# Two tries agree if each source of one lies within this number of bins of a source of the other.
# Chosen by judgement.
SAME_PLACE = 0.25
# The multiplier of Knuth's multiplicative hash: a prime near 2³² over the golden ratio.
HASH_MULTIPLIER = np.uint32(2654435761)


class _Likelihood(NamedTuple):
    """The data, and the parts of their covariance that do not change."""

    y: Complex[Array, "n c"]  # of mean power 1
    bases: Complex[Array, "users n s"]  # weighted, with orthogonal columns and rows of energy ≈ 1
    row_grams: Complex[Array, "users n n"]  # basis·basisᴴ
    quotas: Int[Array, " users"]  # the number of each user's sources
    background_covariance: Complex[Array, "n n"]
    least_noise: Float[Array, ""]  # the given noise variance, or enough to keep Σ definite

    def precision(self, toeplitz: Array, noise: ArrayLike) -> Complex[Array, "n n"]:
        """Σ⁻¹, where `toeplitz` holds A·diag(powers)·Aᴴ for each user."""
        identity = jnp.eye(len(self.y), dtype=self.y.dtype)
        covariance = sum_over(self.row_grams * toeplitz) + self.background_covariance
        root = cholesky(covariance + jnp.maximum(noise, self.least_noise) * identity)
        return gram(solve_triangular(root, identity, True).T)

    def times_bases(self, signals: Complex[Array, "n c"]) -> Complex[Array, "users n cs"]:
        """Each signal times each conjugate basis function. Aᴴ then correlates with the atoms."""
        products = signals[:, :, None] * self.bases.conj()[:, :, None]
        return products.reshape(*products.shape[:2], -1)

    def priorities(self, users: Int[Array, " m"], powers: Float[Array, " m"]) -> Int[Array, " m"]:
        """Each candidate's place, from 0: by falling power, but first those that fill a quota."""
        is_weaker = powers[:, None] < powers
        is_spare = (is_weaker & (users[:, None] == users)).sum(1) >= self.quotas[users]
        comes_after = jnp.where(is_spare[:, None] == is_spare, is_weaker, is_spare[:, None])
        return comes_after.sum(1)


def _on_the_grid(data: _Likelihood, powers: Float[Array, "users size"]) -> Array:
    """Learn the powers of an even grid of τ, by a multiplicative fixed-point iteration.

    For a candidate with atoms Φ, the update multiplies its power by ‖Φᴴ·Σ⁻¹·y‖² over the value
    that Σ predicts for that, c·tr(Φᴴ·Σ⁻¹·Φ). FFTs give both for the whole grid.
    """
    n, c = data.y.shape
    size = powers.shape[1]
    lags = np.subtract.outer(np.arange(n), np.arange(n)).astype(np.int32) % size

    def ratios(precision: Array, row_gram: Array, products: Array) -> Float[Array, " size"]:
        # The traces are the Fourier series of the sums along the diagonals of this Hermitian
        # matrix. Reading its upper triangle in rows of n + 1 turns each diagonal into a column.
        upper = jnp.triu(precision * row_gram.conj())
        diagonal_sums = jnp.pad(upper.ravel(), (0, n)).reshape(n, n + 1).sum(0)
        spectra = jnp.fft.fft(jnp.concatenate([diagonal_sums[None, :n], products.T.conj()]), size)
        expected = c * (2 * spectra[0].real - diagonal_sums[0].real)
        return abs2(spectra[1:]).sum(0) / jnp.abs(expected)

    def update(_: int, powers: Array) -> Array:
        precision = data.precision(jnp.fft.fft(powers)[:, lags], GRID_NOISE)
        products = data.times_bases(matmul(precision, data.y))
        factors = jax.vmap(ratios, (None, 0, 0))(precision, data.row_grams, products)
        return powers * factors**GRID_EXPONENT

    return lax.fori_loop(0, GRID_STEPS, update, powers)


class _Candidates(NamedTuple):
    """The state of the steps off the grid."""

    tau: Float[Array, " m"]
    powers: Float[Array, " m"]
    misfit: Float[Array, ""]  # the mean power of the residual, over the assumed noise variance


def _off_the_grid(
    data: _Likelihood, users: Array, tau: Array, powers: Array, rank: int
) -> tuple[Array, Array]:
    """Move the candidates by Gauss–Newton steps, while they are thinned and the noise is lowered.

    It returns the τ and the user of the `rank` strongest, and their misfit as in `_Candidates`.
    """
    n, c = data.y.shape
    real = tau.dtype
    j = jnp.arange(n, dtype=real)[:, None] - n // 2
    identity = jnp.eye(len(tau), dtype=real)
    slots, membership = np.arange(len(tau)), users == np.arange(len(data.bases))[:, None]

    def step(number: Array, state: _Candidates) -> _Candidates:
        level = number // STEPS_PER_LEVEL
        noise = jnp.array(NOISE_BY_LEVEL, real)[level]
        stronger = data.priorities(users, state.powers)
        powers = jnp.where(stronger < rank + jnp.array(SPARE_BY_LEVEL)[level], state.powers, 0)

        angle = 2 * np.pi * j * state.tau
        A = lax.complex(jnp.cos(angle), -jnp.sin(angle))
        own_powers = jnp.where(membership, powers, 0)
        toeplitz = jnp.stack([complex_matmul(scale(A, each), A.conj().T) for each in own_powers])
        precision = data.precision(toeplitz, noise)
        precision_y = matmul(precision, data.y)
        under_each_basis = matmul(A.conj().T, data.times_bases(precision_y))
        correlations = under_each_basis[users, slots].reshape(len(tau), c, -1)

        # A candidate's posterior mean coefficients are its power times its correlations. J is the
        # derivative of its signal along τ, in bins, and the least squares are weighted by Σ⁻¹.
        shapes = einsum("uns,kcs->kunc", data.bases, correlations)[slots, users].transpose(1, 2, 0)
        J = shapes * (scale(A, powers) * (-2j * np.pi / n * j))[:, None]
        precision_J = complex_matmul(precision, J.reshape(n, -1)).reshape(n * c, -1)
        J_adjoint = J.reshape(n * c, -1).conj().T
        normal = complex_matmul(J_adjoint, precision_J).real
        descent = matmul(J_adjoint, precision_y.ravel()).real
        move = cho_solve(cholesky(normal + DAMPING * identity * (normal + 1)), descent)

        # The powers have the same update as on the grid, without its damping.
        weighted = complex_matmul((precision * data.row_grams.conj()).reshape(-1, n), A)
        expected = c * (A.conj() * weighted.reshape(-1, *A.shape)).real.sum(1)[users, slots]
        ratio = abs2(correlations).sum((1, 2)) / jnp.abs(expected)
        return _Candidates(
            tau=state.tau + jnp.clip(jnp.nan_to_num(move), -LONGEST_MOVE, LONGEST_MOVE) / n,
            powers=powers * ratio,
            # The posterior mean of the residual is noise·Σ⁻¹·y.
            misfit=jnp.maximum(noise, data.least_noise) * abs2(precision_y).mean(),
        )

    steps = len(SPARE_BY_LEVEL) * STEPS_PER_LEVEL
    end = lax.fori_loop(0, steps, step, _Candidates(tau, powers, misfit=0 * tau[0]))
    _, strongest = lax.top_k(-data.priorities(users, end.powers).astype(jnp.float32), rank)
    return jnp.stack([end.tau % 1, users.astype(real)], 1)[strongest], end.misfit


def _first_powers(draw: Array, size: int, real: np.dtype) -> Float[Array, " size"]:
    """Equal powers for draw 0, and pseudo-random ones after it, by a hash that needs no key."""
    index = jnp.arange(size, dtype=jnp.uint32) + size * draw.astype(jnp.uint32)
    uniform = ((index**3 * HASH_MULTIPLIER) >> 8).astype(real) / 2**24 - 0.5  # of variance 1/12
    return jnp.exp(START_SCATTER * 12**0.5 * uniform * (draw > 0)) / size


def _grid_peaks(powers: Float[Array, "users size"], most: int) -> tuple[Array, Array, Array]:
    """The user and τ of the strongest local maxima, and their powers with both neighbours'."""
    before, after = jnp.roll(powers, 1, 1), jnp.roll(powers, -1, 1)
    mass = jnp.where((powers >= before) & (powers > after), before + powers + after, 0).reshape(-1)
    _, peaks = lax.top_k(mass.astype(jnp.float32), min(most, len(mass)))
    users, cells = jnp.divmod(peaks, powers.shape[1])
    return users, cells.astype(powers.dtype) / powers.shape[1], mass[peaks]


class _BestTry(NamedTuple):
    """The number of tries so far, and the best of them."""

    tries: Int[Array, ""]
    theta: Float[Array, "r 2"]
    misfit: Float[Array, ""]
    is_confirmed: Bool[Array, ""]  # whether another try has found the same sources


@program(0)
def learnt_locations(
    rank: int, inputs: Inputs, bases: Sequence[Array], quotas: Any, tries: ArrayLike
) -> Float[Array, "r 2"]:
    """The τ and the user of `rank` undamped sources in 1-D, given each user's basis and quota.

    It returns the first try that leaves no more than the noise, or that repeats the best so far.
    Otherwise it returns the best of `tries`.
    """
    n, sizes = len(bases[0]), np.array([B.shape[1] for B in bases])
    samples = prepare(inputs, (n,))
    real = samples.weights.dtype
    y = samples.without_background(samples.y)
    mean_power = abs2(y).mean()
    noise = jnp.where(samples.noise_known, samples.noise_variance / mean_power, 0)
    rows = scale(working_bases(bases, samples.weights).rows, samples.weights)
    columns = scale(rows.mT, np.sqrt(n / sizes).astype(real)[:, None, None])
    Q = samples.background
    data = _Likelihood(
        y=y.T / jnp.sqrt(mean_power),
        bases=columns,
        row_grams=matmul(columns, columns.conj().mT),
        quotas=quotas,
        background_covariance=jnp.zeros((), y.dtype) if Q is None else n * matmul(Q.T, Q.conj()),
        least_noise=jnp.maximum(noise, 4 * n * epsilon(y)),
    )

    def try_again(best: _BestTry) -> _BestTry:
        first = _first_powers(best.tries, len(bases) * POINTS_PER_BIN * n, real)
        powers = _on_the_grid(data, first.reshape(len(bases), -1))
        peaks = _grid_peaks(powers, most=rank + SPARE_BY_LEVEL[0])
        theta, misfit = _off_the_grid(data, *peaks, rank)
        apart = jnp.abs(wrapped_difference(theta[:, None, 0], best.theta[:, 0]))
        is_same = (apart < SAME_PLACE / n) & (theta[:, None, 1] == best.theta[:, 1])
        agrees = is_same.any(0).all() & is_same.any(1).all() & (best.tries > 0)
        theta = jnp.where(misfit < best.misfit, theta, best.theta)
        return _BestTry(best.tries + 1, theta, jnp.fmin(misfit, best.misfit), agrees)

    def needs_another(best: _BestTry) -> Array:
        # A right fit leaves the share of the noise that its coefficients do not absorb.
        enough = jnp.where(
            noise > 0, NOISE_TOLERANCE * (1 - (quotas * sizes).sum() / n), EXACT_MISFIT
        )
        return (best.tries < tries) & ~(best.misfit < enough) & ~best.is_confirmed

    nothing = _BestTry(
        tries=jnp.int32(0),
        theta=jnp.pad(jnp.arange(rank, dtype=real)[:, None] / rank, ((0, 0), (0, 1))),
        misfit=jnp.array(jnp.finfo(real).max, real),
        is_confirmed=jnp.array(False),
    )
    return lax.while_loop(needs_another, try_again, nothing).theta
