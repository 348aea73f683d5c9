"""Decays, echoes and spots that the tests of more than one folder use."""

import numpy as np
import reference as ref
from scipy.stats import norm

t = np.arange(640)
PLACES = np.array([[0.4, 20.2], [10.3, 8.6], [12.1, 11.2], [22.5, 30.7], [30.8, 14.4]])


def columns(seed, lines=2, count=6):
    """Damped lines in 48 samples, without noise and with it."""
    rng = np.random.default_rng(seed)
    signal = ref.signal(rng.random(lines), ref.complex_normal(rng, count, lines), (48,), 1.5 / 48)
    return signal, signal + 0.02 * ref.complex_normal(rng, count, 48)


def burst(centre, phase=0.0):
    """A complex pulse on the times `t`."""
    return np.exp(-(((t - centre) / 4) ** 2) / 2 + 1j * (0.9 * (t - centre) + phase))


def trace_of(centres, sizes, noise=0.005, seed=0):
    """Real echoes of the burst, in white noise."""
    clean = sum(size * burst(centre).real for centre, size in zip(centres, sizes, strict=True))
    return clean + noise * np.random.default_rng(seed).normal(size=640)


def light(photons=2000, sigma=(1.1, 1.1), places=PLACES):
    """The mean counts in a frame of Gaussian spots on a sloping background."""
    edges = np.arange(41) - 0.5
    rows, columns = (np.diff(norm.cdf(edges, places[:, [k]], sigma[k])) for k in (0, 1))
    return (photons * rows.T) @ columns + 10 + np.arange(40) / 8
