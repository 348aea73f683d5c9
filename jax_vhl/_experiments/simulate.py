"""The paper's random model."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from .._core.checks import (
    Shape,
    as_array,
    check_choice,
    check_count,
    check_number,
    check_shape,
)
from .._core.compilation import is_traced, program
from .._core.linalg import mix, norm
from .._operators.exponentials import steering
from .._operators.fourier import wrap, wrapped_difference
from .._operators.measurement import measure
from .._sources.conventions import split_amplitudes

RANDOM_BASES = ("dft", "rademacher", "gaussian")
PLACEMENT_CANDIDATES = 64


class Problem(eqx.Module):
    """Data with their truth, in `recover`'s conventions: τ ascends, and h has unit columns."""

    y: Complex[Array, "*grid"]
    B: Complex[Array, "*grid s"]
    X: Complex[Array, "s *grid"]
    tau: Float[Array, "r *dims"]
    d: Complex[Array, " r"]
    h: Complex[Array, "s r"]
    noise_std: Float[Array, ""]


def simulate(
    key: PRNGKeyArray,
    n: int | Shape = 64,
    s: int = 4,
    rank: int = 4,
    separation: ArrayLike | None = 1.0,
    basis: str | ArrayLike = "dft",
    snr_db: ArrayLike | None = None,
) -> Problem:
    """Draw a problem, in JAX's default precision. It vmaps over keys.

    Amplitudes are (1 + 10^c)·e^{−iφ} with c and φ uniform; each h is a Gaussian unit vector.

    Args:
        n: the number of samples, or (n_a, n_b).
        separation: the least wrap-around distance between sources, in units of 1/n; in 2-D, along
            at least one axis. None or 0 for none.
        basis: "dft" (each row a random row of the s × s DFT matrix), "rademacher", "gaussian"
            (complex), or a basis of your own, of shape (n, s).
        snr_db: mean signal power over noise power, for complex white noise. None for exact data.
    """
    shape, s, rank = check_shape(n), check_count(s, "s"), check_count(rank, "rank")
    separation = 0.0 if separation is None else separation
    check_separation(separation, shape, rank)
    if snr_db is not None and not is_traced(snr_db) and not snr_db > -np.inf:  # type: ignore[operator]
        raise ValueError(f"snr_db must be a number of decibels or None, not {snr_db}.")
    snr_db = np.inf if snr_db is None else snr_db
    if isinstance(basis, str):
        check_choice(basis, "basis", RANDOM_BASES)
        return _simulate(key, shape, s, rank, basis, None, separation, snr_db)
    B = as_array(basis, "basis")
    if B.shape != (*shape, s):
        raise ValueError(f"basis must have shape {(*shape, s)} for this n and s, not {B.shape}.")
    return _simulate(key, shape, s, rank, "given", B, separation, snr_db)


def check_separation(separation: ArrayLike, shape: Shape, rank: int) -> None:
    check_number(separation, "separation", zero_allowed=True)
    # In 2-D sources are placed one by one, which needs most of the plane to stay free.
    room = shape[0] / rank if len(shape) == 1 else math.sqrt(math.prod(shape) / (6 * rank))
    if rank > 1 and not is_traced(separation) and separation > room:  # type: ignore[operator]
        raise ValueError(
            f"{rank} sources do not fit at separation {separation}: the most is {room:.3g}."
        )


def _locations(key: PRNGKeyArray, shape: Shape, rank: int, separation: Array) -> Array:
    if len(shape) == 1:
        # Uniform points on a shorter circle, spread by the gaps: exactly the conditional law.
        draws, gap = jax.random.uniform(key, (rank + 1,)), separation / shape[0]
        offsets = jnp.sort(draws[:rank].at[0].set(0)) * (1 - rank * gap) + gap * jnp.arange(rank)
        return jnp.sort(wrap(offsets + draws[rank]))[:, None]

    candidates = jax.random.uniform(key, (rank, PLACEMENT_CANDIDATES, len(shape)))

    def place(k: Array, tau: Array) -> Array:
        apart = wrapped_difference(candidates[k][:, None], tau[None]) * np.array(shape)[None, None]
        clear = (jnp.abs(apart).max(-1) >= separation) | (jnp.arange(rank) >= k)[None]
        return tau.at[k].set(candidates[k, jnp.argmax(clear.all(-1))])

    tau = lax.fori_loop(0, rank, place, candidates[:, 0])
    return tau[jnp.argsort(tau[:, 0])]


def _random_basis(key: PRNGKeyArray, kind: str, shape: Shape, s: int) -> Array:
    if kind == "dft":
        return jnp.asarray(np.fft.fft(np.eye(s)))[jax.random.randint(key, shape, 0, s, jnp.int32)]
    if kind == "rademacher":
        return jax.random.rademacher(key, (*shape, s), float)
    return jax.random.normal(key, (*shape, s), complex)


@program(1, 2, 3, 4)
def _simulate(
    key: PRNGKeyArray,
    shape: Shape,
    s: int,
    rank: int,
    kind: str,
    B: Array | None,
    separation: Any,
    snr_db: Any,
) -> Problem:
    keys = jax.random.split(key, 5)
    tau = _locations(keys[0], shape, rank, separation)
    exponent, turn = jax.random.uniform(keys[1], (2, rank))
    h = jax.random.normal(keys[2], (s, rank))
    amplitude = (1 + 10**exponent) * jnp.exp(-2j * np.pi * turn)
    coefficients = h * (amplitude / jnp.linalg.norm(h, axis=0))[None]
    B = (_random_basis(keys[3], kind, shape, s) if B is None else B).astype(complex)
    X = mix(steering(tau, shape), coefficients.T)
    clean = measure(X, jnp.moveaxis(B, -1, 0))
    noise_std = norm(clean) / clean.size**0.5 * 10 ** (-snr_db / 20)
    y = clean + noise_std * jax.random.normal(keys[4], shape, complex)
    d, h = split_amplitudes(coefficients)
    return Problem(y, B, X, tau[:, 0] if len(shape) == 1 else tau, d, h, noise_std)
