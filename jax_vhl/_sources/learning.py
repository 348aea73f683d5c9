"""Locations by sparse Bayesian learning, for when the unknowns all but use up the samples.

Each place's coefficients get a normal prior of variance `power`. Then y has an n × n covariance
however many places there are, so hundreds can compete softly where pursuit must choose.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.compilation import program
from .._core.lapack import cho_solve, cholesky, solve_triangular
from .._core.linalg import abs2, complex_matmul, epsilon, gram, matmul, scale
from .._operators.measurement import orthonormalise
from .samples import Inputs, prepare

# The grid has so many places in a bin. Its powers take so many updates, each to this exponent,
# under this share of noise.
PER_BIN, GRID_STEPS, GRID_EXPONENT, GRID_NOISE = 4, 30, 0.7, 1e-3
# Off the grid, the spare places and the share of noise fall together, with so many steps at each.
SPARE, STEPS = (17, 13, 9, 6, 3, 1, 0), 10
NOISE = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
# A step moves a place by at most so many bins.
LONGEST_MOVE, DAMPING = 0.3, 1e-3
# Each further try begins from powers that are scattered by so many nepers.
SCATTER = 1.5


class _Data(NamedTuple):
    y: Complex[Array, "n c"]  # of mean power 1
    basis: Complex[Array, "n s"]
    kinship: Complex[Array, "n n"]  # basis·basisᴴ
    fixed: Complex[Array, "n n"]  # the background's covariance
    least_noise: Float[Array, ""]

    def precision(self, toeplitz: Array, noise: ArrayLike) -> Complex[Array, "n n"]:
        identity = jnp.eye(len(self.y), dtype=self.y.dtype)
        covariance = self.kinship * toeplitz + self.fixed
        root = cholesky(covariance + jnp.maximum(noise, self.least_noise) * identity)
        return gram(solve_triangular(root, identity, True).T)

    def pulled(self, weighed: Complex[Array, "n c"]) -> Complex[Array, "n cs"]:
        return (weighed[:, :, None] * self.basis.conj()[:, None]).reshape(len(weighed), -1)


def _on_the_grid(data: _Data, powers: Float[Array, " size"]) -> Float[Array, " size"]:
    """A power grows if its place explains more than it was expected to."""
    (n, c), size = data.y.shape, len(powers)
    lags = np.subtract.outer(np.arange(n), np.arange(n)).astype(np.int32) % size

    def update(_: int, powers: Array) -> Array:
        W = data.precision(jnp.fft.fft(powers)[lags], GRID_NOISE)
        # Skewed, each diagonal is a column: here the main one and those above it.
        skewed = jnp.pad(jnp.triu(W * data.kinship.conj()).ravel(), (0, n)).reshape(n, n + 1).sum(0)
        rows = jnp.concatenate([skewed[None, :n], data.pulled(matmul(W, data.y)).T.conj()])
        spectra = jnp.fft.fft(rows, size)
        expected = c * (2 * spectra[0].real - skewed[0].real)
        return powers * (abs2(spectra[1:]).sum(0) / jnp.abs(expected)) ** GRID_EXPONENT

    return lax.fori_loop(0, GRID_STEPS, update, powers)


def _off_the_grid(data: _Data, tau: Array, powers: Array, rank: int) -> tuple[Array, Array]:
    """Gauss–Newton steps in τ, each with an update of the powers. Gives τ and the misfit."""
    (n, c), real = data.y.shape, tau.dtype
    j, identity = jnp.arange(n, dtype=real)[:, None] - n // 2, jnp.eye(len(tau), dtype=real)

    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tau, powers, _ = carry
        spare, noise = jnp.array(SPARE)[k // STEPS], jnp.array(NOISE, real)[k // STEPS]
        powers = jnp.where((powers[:, None] < powers).sum(1) < rank + spare, powers, 0)
        A = lax.complex(jnp.cos(2 * np.pi * j * tau), -jnp.sin(2 * np.pi * j * tau))
        W = data.precision(complex_matmul(scale(A, powers), A.conj().T), noise)
        weighed = matmul(W, data.y)
        pulls = matmul(A.conj().T, data.pulled(weighed)).reshape(len(tau), c, -1)
        expected = c * (A.conj() * complex_matmul(W * data.kinship.conj(), A)).real.sum(0)
        own = jnp.einsum("ns,kcs->nck", data.basis, pulls, precision=lax.Precision.HIGHEST)
        J = own * (scale(A, powers) * (-2j * np.pi / n * j))[:, None]
        weighed_J = complex_matmul(W, J.reshape(n, -1)).reshape(n * c, -1)
        J = J.reshape(n * c, -1).conj().T
        H, descent = complex_matmul(J, weighed_J).real, matmul(J, weighed.ravel()).real
        move = cho_solve(cholesky(H + DAMPING * identity * (H + 1)), descent)
        tau += jnp.clip(jnp.nan_to_num(move), -LONGEST_MOVE, LONGEST_MOVE) / n
        noise = jnp.maximum(noise, data.least_noise)
        gain = abs2(pulls).sum((1, 2)) / jnp.abs(expected)
        return tau, powers * gain, noise * abs2(weighed).mean()

    tau, powers, misfit = lax.fori_loop(0, len(SPARE) * STEPS, step, (tau, powers, 0 * tau[0]))
    return tau[lax.top_k(powers.astype(jnp.float32), rank)[1]], misfit


@program(0)
def learnt_locations(rank: int, inputs: Inputs, B: Array, tries: ArrayLike) -> Float[Array, "r 1"]:
    """The best of so many tries, or the first that leaves no more than the noise."""
    (n, s), samples = B.shape, prepare(inputs, B.shape[:-1])
    real, y = samples.weights.dtype, samples.without_background(samples.y)
    basis = orthonormalise(jnp.where(samples.weights > 0, scale(B.T, samples.weights), 0))[0]
    basis, Q = basis.T * (n / s) ** 0.5, samples.background
    unit = abs2(y).mean()
    noise = jnp.where(samples.noise_known, samples.noise_variance / unit, 0)
    data = _Data(
        y.T / jnp.sqrt(unit),
        basis,
        matmul(basis, basis.conj().T),
        jnp.zeros((), y.dtype) if Q is None else n * matmul(Q.T, Q.conj()),
        jnp.maximum(noise, 4 * n * epsilon(y)),
    )
    size, slots = PER_BIN * n, rank + SPARE[0]

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draw, best, least = carry
        # A chirp of chirps is as good as random here, and needs no key.
        index = jnp.arange(size, dtype=jnp.uint32) + size * draw.astype(jnp.uint32)
        uniform = ((index**3 * np.uint32(2654435761)) >> 8).astype(real) / 2**24 - 0.5
        powers = _on_the_grid(data, jnp.exp(SCATTER * 12**0.5 * uniform * (draw > 0)) / size)
        before, after = jnp.roll(powers, 1), jnp.roll(powers, -1)
        mass = jnp.where((powers >= before) & (powers > after), before + powers + after, 0)
        peaks = lax.top_k(mass.astype(jnp.float32), min(slots, size))[1]
        tau, misfit = _off_the_grid(data, peaks.astype(real) / size, mass[peaks], rank)
        return draw + 1, jnp.where(misfit < least, tau, best), jnp.fmin(misfit, least)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        # The misfit is in units of the noise. The share that the unknowns leave of it is enough.
        enough = jnp.where(noise > 0, 1.5 * (1 - rank * s / n), 1e-3)
        return (carry[0] < tries) & ~(carry[2] < enough)

    start = jnp.int32(0), jnp.arange(rank, dtype=real) / rank, jnp.array(jnp.finfo(real).max, real)
    return lax.while_loop(goes_on, attempt, start)[1][:, None] % 1
