"""The blind multi-user receiver, `demix(shared=True)`: python benchmarks/users.py [SECTION ...]

A cell is n, users, symbols and paths. Messages are QPSK, and codes are complex Gaussian. Each
user's paths lie a bin apart or more, with sizes from 1 to 2. The SNR is that of all users together.
"""

import functools
import importlib.util
import os
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from common import complex_noise, in_turns, run_sections, seconds, show

import jax_vhl as vhl

QPSK = np.exp(0.5j * np.pi * (np.arange(4) + 0.5))
CELLS = (128, 3, 8, 4), (256, 4, 16, 4), (256, 8, 8, 3)
NOISY_CELL = 128, 3, 8, 3


class Frames(NamedTuple):
    """A batch of received frames, with their truth."""

    y: np.ndarray  # (trials, n)
    codes: np.ndarray  # (trials, users, n, symbols)
    tau: np.ndarray  # (trials, users, paths)
    symbols: np.ndarray  # (trials, users, symbols)
    responses: np.ndarray  # (trials, users, n)
    noise_std: np.ndarray  # (trials,)


def frames(trials: int, cell: tuple[int, ...], snr_db: float = np.inf, seed: int = 0) -> Frames:
    (n, users, symbols, paths), rng = cell, np.random.default_rng([seed, *cell])
    tau = np.sort(rng.random((trials, users, paths))) * (1 - paths / n) + np.arange(paths) / n
    tau = (tau + rng.random((trials, users, 1))) % 1
    gains = (1 + rng.random(tau.shape)) * np.exp(2j * np.pi * rng.random(tau.shape))
    responses = (gains[..., None] * np.exp(-2j * np.pi * tau[..., None] * np.arange(n))).sum(2)
    sent = rng.choice(QPSK, (trials, users, symbols))
    codes = complex_noise(rng, trials, users, symbols, n).swapaxes(2, 3)
    clean = (np.einsum("tuns,tus->tun", codes, sent) * responses).sum(1)
    level = np.sqrt(np.mean(np.abs(clean) ** 2, 1)) * 10 ** (-snr_db / 20)
    y = clean + level[:, None] * complex_noise(rng, trials, n)
    return Frames(y, codes, tau, sent, responses, level)


@functools.partial(jax.jit, static_argnums=(2, 3))
def receive(y: Any, codes: Any, paths: int, shared: bool = True) -> vhl.Estimate:
    """The estimates of one frame, stacked along a first axis of users."""
    users = vhl.demix(y, list(codes), [paths] * len(codes), shared=shared)
    return jax.tree.map(lambda *each: jax.numpy.stack(each), *users)


def receive_all(batch: Frames) -> vhl.Estimate:
    solve = jax.vmap(functools.partial(receive, paths=batch.tau.shape[-1]))
    return jax.device_get(solve(batch.y, batch.codes))


def location_errors(tau: Any, batch: Frames) -> np.ndarray:
    """The largest error of each user's delays, in bins."""
    return np.abs(jax.vmap(jax.vmap(vhl.match))(tau, batch.tau)[0]).max(-1) * batch.y.shape[1]


def aligned(messages: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The messages times the complex factors that bring them closest to those that were sent."""
    energy = (np.abs(messages) ** 2).sum(-1, keepdims=True)
    return messages * (messages.conj() * sent).sum(-1, keepdims=True) / energy


def wrong_symbols(messages: np.ndarray, sent: np.ndarray) -> np.ndarray:
    decided = QPSK[np.abs(aligned(messages, sent)[..., None] - QPSK).argmin(-1)]
    return np.abs(decided - sent) > 0.1


def told_the_channels(batch: Frames) -> np.ndarray:
    """The least-squares messages of a receiver that knows every user's channel."""
    columns = (batch.codes * batch.responses[..., None]).swapaxes(1, 2).reshape(*batch.y.shape, -1)
    return (np.linalg.pinv(columns) @ batch.y[..., None]).reshape(batch.symbols.shape)


def exact() -> None:
    """exact data, 200 trials of each cell; a path is found if it is within 0.01 bins"""
    show("cell", "all paths", "all users ok", "users wrong and ok")
    for cell in CELLS:
        batch = frames(200, cell)
        found = receive_all(batch)
        is_right, ok = location_errors(found.tau, batch) < 0.01, np.asarray(found.ok)
        show(
            cell, f"{is_right.all(1).mean():.1%}", f"{ok.all(1).mean():.1%}", np.sum(ok & ~is_right)
        )


def symbols() -> None:
    """symbol error rates at (128, 3, 8, 3), each of 300 trials, after the best complex factor"""
    show(
        "dB", "blind", "told the channels", "users ok", "blind, if ok", "h_std's 95% circles cover"
    )
    rates = []
    levels = (2, 3, 4, 5, 6, 8, 20)
    for snr_db in levels:
        batch = frames(300, NOISY_CELL, snr_db)
        found = receive_all(batch)
        messages, ok = found.h[..., 0], np.asarray(found.ok)
        wrong = wrong_symbols(messages, batch.symbols)
        rates.append((wrong.mean(), wrong_symbols(told_the_channels(batch), batch.symbols).mean()))
        # A complex normal error lies within √(log 20) of its RMS with probability 0.95.
        in_bars = np.abs(aligned(batch.symbols, messages) - messages) / found.h_std
        cover = np.mean(in_bars[ok] < np.sqrt(np.log(20)))
        show(snr_db, *rates[-1], f"{ok.mean():.1%}", wrong[ok].mean(), f"{cover:.1%}")
    blind, told = (np.interp(2, -np.log10(each + 1e-9), levels) for each in np.transpose(rates))
    print(f"A rate of 0.01 takes {blind:.1f} dB blind, and {told:.1f} dB with the channels told.")


def counting() -> None:
    """no ranks, at (128, 3, 8, 3) with a fourth user who is silent; 100 trials"""
    show(
        "dB", "users with the right count", "users ok", "the silent user has paths", "symbol errors"
    )
    for snr_db in (np.inf, 20, 10):
        batch, rng = frames(100, NOISY_CELL, snr_db), np.random.default_rng(1)
        ranks, ok, wrong = [], [], []
        for y, codes, sent in zip(batch.y, batch.codes, batch.symbols, strict=True):
            users = vhl.demix(y, [*codes, complex_noise(rng, 8, 128).T], shared=True)
            ranks.append([int(user.rank) for user in users])
            ok.append([bool(user.ok) for user in users])
            messages = [user.h[:, 0] if user.rank else np.ones(8) for user in users[:3]]
            wrong.append(wrong_symbols(np.array(messages), sent).mean())
        counts = np.array(ranks)
        shares = np.mean(counts[:, :3] == 3), np.mean(ok)
        show(snr_db, *(f"{x:.1%}" for x in shares), np.sum(counts[:, 3] > 0), np.mean(wrong))


def speed() -> None:
    """ms for a compiled trial on exact data, as the mean of 20

    If JAX_VHL_PEER_RECEIVER names a Python file with a function solve(y, codes, paths), that is
    timed in turns with ours.
    """
    peer = None
    if path := os.environ.get("JAX_VHL_PEER_RECEIVER"):
        spec = importlib.util.spec_from_file_location("peer", path)
        peer = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(peer)
    show("cell", "first call, s", "ms a trial", "over the peer's time")
    for cell in CELLS:
        batch = frames(20, cell)

        def each_trial(solve: Any, batch: Frames = batch, paths: int = cell[3]) -> float:
            return sum(seconds(solve, *data, paths) for data in zip(*batch[:2], strict=True)) / 20

        first = seconds(receive, batch.y[0], batch.codes[0], cell[3])
        ours = functools.partial(each_trial, receive)
        ratio = "" if peer is None else in_turns(ours, functools.partial(each_trial, peer.solve), 1)
        show(cell, first, 1e3 * ours(), ratio)


def unshared() -> None:
    """demix with an h for each path, at (128, 3, 8, 4), beside recover of 12 sources; 5 trials"""
    show("dB", "demix, s", "recover, s", "demix finds all paths")
    one_user = 128, 1, 8, 12
    for snr_db in (np.inf, 30, 10):
        users, alone = frames(5, CELLS[0], snr_db), frames(5, one_user, snr_db)

        def demix(k: int, users: Frames = users) -> Any:
            return [user.tau for user in vhl.demix(users.y[k], list(users.codes[k]), [4] * 3)]

        def recover(k: int, alone: Frames = alone) -> Any:
            return vhl.recover(alone.y[k], alone.codes[k, 0], 12).tau

        if snr_db == np.inf:
            demix(0), recover(0)  # to compile them
        start = time.perf_counter()
        errors = location_errors(np.array([demix(k) for k in range(5)]), users)
        each_demix = (time.perf_counter() - start) / 5
        show(
            snr_db,
            each_demix,
            np.mean([seconds(recover, k) for k in range(5)]),
            np.sum(errors.max(1) < 0.5),
        )


if __name__ == "__main__":
    run_sections([exact, symbols, counting, speed, unshared])
