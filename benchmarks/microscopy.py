"""Camera frames, beside the field's tools: python benchmarks/microscopy.py [SECTION ...]

Pixels are 100 nm. Spots have σ = 1.3 px and about 1,500 photons, on a background of 20.
"""

import collections
from typing import Any

import numpy as np
import scipy.optimize
import scipy.spatial
import scipy.special
import tifffile
from common import measured, rms, run_sections, show

import jax_vhl as vhl


def frame_of(seed: int, n: int, density: float) -> tuple[np.ndarray, np.ndarray]:
    """Photon counts, and the true rows and columns. The density is per square micron."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-0.5, n - 0.5, (round(density * n * n / 100), 2))
    photons = 1500 * rng.lognormal(0, 0.35, (len(places), 1))
    down, along = (
        np.diff(scipy.special.ndtr((np.arange(n + 1) - 0.5 - places[:, [k]]) / 1.3)) for k in (0, 1)
    )
    return rng.poisson(20 + (photons * down).T @ along), places


def matches(found: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs within 250 nm, one to one."""
    apart = scipy.spatial.distance.cdist(found, true)
    i, j = scipy.optimize.linear_sum_assignment(np.minimum(apart, 2.5) ** 2)
    return i[apart[i, j] < 2.5], j[apart[i, j] < 2.5]


def challenge_score(pairs: Any, n: int) -> tuple[float, float, float]:
    """The Jaccard index, the RMS error in nm, and the efficiency, within a border of 5 px."""
    errors, union = [], 0
    for found, true in pairs:
        i, j = matches(found, true)
        is_found, is_true = ((np.abs(x - (n - 1) / 2) <= n / 2 - 5).all(1) for x in (found, true))
        errors += list(100 * np.linalg.norm(found[i] - true[j], axis=1)[is_true[j]])
        union += is_true.sum() + np.delete(is_found, i).sum()
    jaccard, error = 100 * len(errors) / union, rms(errors or [250])
    return jaccard, error, 100 - float(np.hypot(100 - jaccard, error))


def crowded() -> None:
    """six frames of 128 × 128 at each density, with the gain and no width given"""
    show(
        "per µm²", "Jaccard", "error, nm", "efficiency", "trusted", "lost a third and ok", "results"
    )
    for density in (0.2, 1, 2, 4, 8, 16, 40):
        drawn = [frame_of(seed, 128, density) for seed in range(6 if density < 8 else 2)]
        found = [vhl.find_spots(frame, gain=1) for frame, _ in drawn]
        pairs = [(spots.position, true) for spots, (_, true) in zip(found, drawn, strict=True)]
        lost = [len(matches(*pair)[0]) < 2 / 3 * len(pair[1]) for pair in pairs]
        wrong = sum(spots.ok for spots, is_lost in zip(found, lost, strict=True) if is_lost)
        trusted = np.concatenate([spots.trusted for spots in found]).mean()
        results = collections.Counter(vhl.result_name(spots.result) for spots in found)
        show(density, *challenge_score(pairs, 128), f"{trusted:.0%}", wrong, dict(results))


def microtubules() -> None:
    """six frames of 64 × 64 with about 225 emitters each, and no gain given"""
    frames = tifffile.imread(measured("microtubules_dense.tif"))
    truth = np.loadtxt(measured("microtubules_dense_truth.csv"), delimiter=",", skiprows=1)
    found = [vhl.find_spots(frame) for frame in frames]
    pairs = [(each.position, truth[truth[:, 0] == k, 1:]) for k, each in enumerate(found)]
    show("Jaccard", "error, nm", "efficiency", "ok")
    show(*challenge_score(pairs, 64), sum(each.ok for each in found))


if __name__ == "__main__":
    run_sections([crowded, microtubules])
