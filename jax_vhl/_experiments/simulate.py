"""The paper's random model."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from .._core.batching import entry_point
from .._core.checks import (
    Shape,
    as_array,
    check_choice,
    check_count,
    check_number,
    check_shape,
)
from .._core.compilation import is_traced, program
from .._core.linalg import UNROLL_LIMIT, einsum, join_parts, mix, norm
from .._operators.exponentials import Folding, exponential_tables, steering, synthesise
from .._operators.fourier import wrap, wrapped_difference
from .._operators.measurement import measure
from .._sources.conventions import shared_gauge, split_amplitudes
from .._sources.models.family import Family
from .._sources.models.positions import checked_positions
from .._sources.models.users import data_matrices

RANDOM_BASES = ("dft", "rademacher", "gaussian")
DEFAULT_N, PLACEMENT_CANDIDATES = 64, 64


class Problem(eqx.Module):
    """Simulated data with their truth, in the conventions of `recover`.

    With `channels`, y, X, d and h have a leading axis for the channel.

    Attributes:
        y: the samples, with any noise.
        B: the basis, or the `Family` if the sources were drawn from one.
        X: the true data matrix. It includes any shared function.
        tau: the locations of the sources, in ascending order.
        d: their complex amplitudes.
        h: their coefficients in the basis, with a column of unit norm for each source.
        noise_std: √E|noise|² of a sample, which is 0 for exact data.
        parameters: each source's parameters in a family, or None without one.
        Q: the basis of the shared function, or None without one.
        shared: the function that all sources share, which lies in the span of Q, or None.
        positions: where the samples lie, or None if they are on an even grid.
    """

    y: Complex[Array, "*grid"]
    B: Any  # Complex[Array, "*grid s"], or a Family
    X: Complex[Array, "s *grid"]
    tau: Float[Array, "r *dims"]
    d: Complex[Array, " r"]
    h: Complex[Array, "s r"]
    noise_std: Float[Array, ""]
    parameters: Float[Array, "r q"] | None = None
    Q: Complex[Array, "*grid q"] | None = None
    shared: Complex[Array, "*grid"] | None = None
    positions: Float[Array, "n *dims"] | None = None


@entry_point
def simulate(
    key: PRNGKeyArray,
    n: int | Shape = DEFAULT_N,
    s: int = 4,
    rank: int | Sequence[int] = 4,
    separation: ArrayLike | None = 1.0,
    basis: str | ArrayLike | Family = "dft",
    snr_db: ArrayLike | None = None,
    *,
    channels: int | None = None,
    shared: int | bool | ArrayLike | None = None,
    positions: ArrayLike | None = None,
) -> Any:
    """Draw a `Problem`, in JAX's default precision. It vmaps over keys.

    Amplitudes are (1 + 10^c)·e^{−iφ} with c and φ uniform; each h is a Gaussian unit vector.

    Args:
        key: the JAX random key from which everything is drawn.
        n: the number of samples, or (n_a, n_b).
        s: the number of columns of the basis.
        rank: the number of sources. A list, with an entry for each user, gives a list of problems
            for `demix`, which share y and have random bases of their own.
        separation: the least wrap-around distance between sources, in units of 1/n; in 2-D, along
            at least one axis. None or 0 for none. It does not hold between users.
        basis: "dft" (each row a random row of the s × s DFT matrix), "rademacher", "gaussian"
            (complex), or a basis of your own, of shape (n, s). Or a `Family`: then s is ignored,
            and parameters are uniform over the middle 80% of their ranges.
        snr_db: mean signal power over noise power, for complex white noise. None for exact data.
        channels: the number of channels, which share τ and draw their own d and h.
        shared: gives all sources one function g = Q·c, with Gaussian c. It is Q, or the number of
            columns of a Gaussian Q. For plain sources, also pass s=1. With a list of ranks, True
            gives each user one h for all its sources and channels: a message of QPSK symbols.
        positions: where the samples lie, as for `recover`. They set n, and the separation is then
            in units of one over their span.
    """
    if positions is not None:
        if shared is not None or isinstance(rank, list | tuple) or isinstance(basis, Family):
            raise ValueError("positions takes one rank and a basis, with nothing shared.")
        count = len(as_array(positions, "positions").reshape(np.shape(positions) or 1))
        if n not in (DEFAULT_N, count, (count,)):
            raise ValueError(f"n is {n}, but there are {count} positions. Leave n out.")
        places, n = checked_positions(positions, count)[0].astype(float), count
        if not is_traced(places):
            check_separation(
                separation or 0, tuple(np.ptp(places, 0) + 1), check_count(rank, "rank")
            )
        exact = simulate(key, n, s, rank, 0, basis, channels=channels)
        given = places.reshape(np.shape(positions))
        return _at_positions(key, exact, given, 0.0 if separation is None else separation, snr_db)
    has_users = isinstance(rank, list | tuple)
    if shared is not None and not (has_users and isinstance(shared, bool | np.bool_)):
        if has_users or isinstance(basis, Family):
            raise ValueError("shared takes one rank and a basis, or is True with a list of ranks.")
        key, other = jax.random.split(key)
        exact = simulate(key, n, s, rank, separation, basis, channels=channels)
        grid = exact.B.shape[:-1]
        Q = (
            as_array(shared, "shared")
            if np.ndim(shared)
            else _random_basis(other, "gaussian", grid, check_count(shared, "shared"))
        )
        if Q.shape[:-1] != grid:
            raise ValueError(f"shared must have shape {(*grid, 'q')} for this n, not {Q.shape}.")
        return _with_shared(jax.random.fold_in(other, 1), exact, Q, snr_db)
    shape, s = check_shape(n), 1 if isinstance(basis, Family) else check_count(s, "s")
    separation = 0.0 if separation is None else separation
    if snr_db is not None and not is_traced(snr_db) and not snr_db > -np.inf:  # type: ignore[operator]
        raise ValueError(f"snr_db must be a number of decibels or None, not {snr_db}.")
    if isinstance(rank, list | tuple):
        if not (rank and isinstance(basis, str)):
            raise ValueError("A list of ranks needs an entry, and a random basis.")
        *keys, noise_key = jax.random.split(key, len(rank) + 1)
        users = [
            simulate(own_key, n, s, own_rank, separation, basis, channels=channels)
            for own_key, own_rank in zip(keys, rank, strict=True)
        ]
        if shared:
            users = list(map(_with_message, keys, users))
        return _mix_users(noise_key, users, snr_db)
    rank = check_count(rank, "rank")
    check_separation(separation, shape, rank)
    leading = () if channels is None else (check_count(channels, "channels"),)
    if isinstance(basis, str):
        check_choice(basis, "basis", RANDOM_BASES)
        return _simulate(key, (leading, shape, s, rank, basis), None, separation, snr_db)
    B = basis if isinstance(basis, Family) else as_array(basis, "basis")
    if B.shape != (wanted := shape if isinstance(B, Family) else (*shape, s)):
        raise ValueError(f"basis must have shape {wanted} for this n and s, not {B.shape}.")
    return _simulate(key, (leading, shape, s, rank, "given"), B, separation, snr_db)


def check_separation(separation: ArrayLike, shape: Shape, rank: int) -> None:
    check_number(separation, "separation", zero_allowed=True)
    # In 2-D sources are placed one by one, which needs most of the plane to stay free.
    dims = len(shape)
    room = (
        shape[0] / rank if dims == 1 else (math.prod(shape) / (1.5 * 2**dims * rank)) ** (1 / dims)
    )
    if rank > 1 and not is_traced(separation) and separation > room:  # type: ignore[operator]
        raise ValueError(
            f"{rank} sources do not fit at separation {separation}: the most is {room:.3g}."
        )


def _locations(key: PRNGKeyArray, shape: Shape | Array, rank: int, separation: Array) -> Array:
    if len(shape) == 1:
        # Uniform points on a shorter circle, spread by the gaps: exactly the conditional law.
        draws, gap = jax.random.uniform(key, (rank + 1,)), separation / shape[0]
        offsets = jnp.sort(draws[:rank].at[0].set(0)) * (1 - rank * gap) + gap * jnp.arange(rank)
        return jnp.sort(wrap(offsets + draws[rank]))[:, None]

    candidates = jax.random.uniform(key, (rank, PLACEMENT_CANDIDATES, len(shape)))

    def place(k: Array, tau: Array) -> Array:
        apart = (
            wrapped_difference(candidates[k][:, None], tau[None]) * jnp.asarray(shape)[None, None]
        )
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


def _with_noise(key: PRNGKeyArray, clean: Array, snr_db: Any) -> tuple[Array, Array]:
    if snr_db is None:
        return clean, jnp.zeros((), clean.real.dtype)
    noise_std = norm(clean) / clean.size**0.5 * 10 ** (-snr_db / 20)
    return clean + noise_std * jax.random.normal(key, clean.shape, complex), noise_std


@program()
def _mix_users(key: PRNGKeyArray, users: list[Problem], snr_db: Any) -> list[Problem]:
    y, noise_std = _with_noise(key, jnp.stack([user.y for user in users]).sum(0), snr_db)
    return [dataclasses.replace(user, y=y, noise_std=noise_std) for user in users]


@program()
def _with_message(key: PRNGKeyArray, exact: Problem) -> Problem:
    """The problem in which every source has the same h, a random QPSK message of norm 1."""
    *shape, s = exact.B.shape
    quarter_turns = jax.random.randint(jax.random.fold_in(key, 1), (s,), 0, 4)
    # All symbols are equally large, so the first one is made real and positive.
    message = jnp.array([1, 1j, -1, -1j])[(quarter_turns - quarter_turns[0]) % 4] / s**0.5
    h = jnp.broadcast_to(message[:, None], exact.h.shape)
    tau = exact.tau.reshape(len(exact.tau), -1)
    coefficients = (h * exact.d[..., None, :]).reshape(-1, s, len(tau))
    X = data_matrices(tau, coefficients, tuple(shape))
    y = jax.vmap(measure, (0, None))(X, jnp.moveaxis(exact.B, -1, 0))
    return dataclasses.replace(exact, y=y.reshape(exact.y.shape), X=X.reshape(exact.X.shape), h=h)


@program()
def _with_shared(key: PRNGKeyArray, exact: Problem, Q: Array, snr_db: Any) -> Problem:
    keys = jax.random.split(key)
    g = (Q * jax.random.normal(keys[0], Q.shape[-1:], complex)).sum(-1)
    g = g / shared_gauge(g, jnp.ones(g.shape, bool))
    y, noise_std = _with_noise(keys[1], g * exact.y, snr_db)
    return dataclasses.replace(exact, y=y, X=g * exact.X, noise_std=noise_std, Q=Q, shared=g)


@program()
def _at_positions(
    key: PRNGKeyArray, exact: Problem, positions: Array, separation: Any, snr_db: Any
) -> Problem:
    keys, places = (
        jax.random.split(jax.random.fold_in(key, 1)),
        positions.reshape(len(positions), -1),
    )
    spans = lax.stop_gradient(jnp.ptp(places, 0)) + 1
    tau = _locations(keys[0], spans, exact.d.shape[-1], separation)
    atoms = jnp.exp(-2j * np.pi * (tau[:, None] * places[None]).sum(-1))
    X = einsum("...sr,rn->...sn", exact.h * exact.d[..., None, :], atoms)
    y, noise_std = _with_noise(keys[1], einsum("...sn,ns->...n", X, exact.B), snr_db)
    tau = tau.reshape(-1, *positions.shape[1:])
    return dataclasses.replace(exact, y=y, X=X, tau=tau, noise_std=noise_std, positions=positions)


@program(1)
def _simulate(
    key: PRNGKeyArray, sizes: tuple[Any, ...], B: Any, separation: Any, snr_db: Any
) -> Problem:
    leading, shape, s, rank, kind = sizes
    keys = jax.random.split(key, 5)
    tau = _locations(keys[0], shape, rank, separation)
    exponent, turn = jax.random.uniform(keys[1], (2, *leading, rank))
    h = jax.random.normal(keys[2], (*leading, s, rank))
    amplitude = (1 + 10**exponent) * jnp.exp(-2j * np.pi * turn)
    coefficients = h * (amplitude / jnp.linalg.norm(h, axis=-2))[..., None, :]
    atoms, parameters = steering(tau, shape), None
    if isinstance(B, Family):
        share = jax.random.uniform(keys[3], (rank, len(B.low)), minval=0.1, maxval=0.9)
        parameters = B.low + (B.high - B.low) * share
        atoms, basis = atoms * jax.vmap(B.function)(parameters), jnp.ones((1, *shape))
    else:
        B = (_random_basis(keys[3], kind, shape, s) if B is None else B).astype(complex)
        basis = jnp.moveaxis(B, -1, 0)

    def signal(coefficients: Array) -> tuple[Array, Array]:
        # Past a few sources, their table would be the largest array by far.
        X = (
            mix(atoms, coefficients.T)
            if parameters is not None or rank <= UNROLL_LIMIT
            else _sum_of(tau, coefficients, shape)
        )
        return X, measure(X, basis)

    X, clean = (jax.vmap(signal) if leading else signal)(coefficients)
    y, noise_std = _with_noise(keys[4], clean, snr_db)
    d, h = split_amplitudes(coefficients)
    return Problem(y, B, X, tau[:, 0] if len(shape) == 1 else tau, d, h, noise_std, parameters)


def _sum_of(tau: Array, coefficients: Array, shape: Shape) -> Complex[Array, "s *grid"]:
    folding = Folding.of(shape)
    return folding.unfold(
        join_parts(synthesise(coefficients.T, exponential_tables(tau, folding), folding))
    )
