"""Camera frames, beside the field's tools: python benchmarks/microscopy.py [SECTION ...]

Pixels are 100 nm. Spots have σ = 1.3 px and about 1,500 photons, on a background of 20.
"""

import collections
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import scipy.spatial
import scipy.special
import tifffile
from common import VERSION_0_3, in_new_process, measured, rms, run_sections, seconds, show

import jax_vhl as vhl

# Each peer has the best of three thresholds.
PEERS = {"Picasso": (400, 900, 1800), "3D-DAOSTORM": (15, 25, 40)}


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
        "per µm²",
        "Jaccard",
        "error, nm",
        "efficiency",
        "real ones trusted",
        "lost a third and ok",
        "results",
    )
    for density in (0.2, 1, 2, 4, 8, 16, 40):
        drawn = [frame_of(seed, 128, density) for seed in range(6 if density < 8 else 2)]
        found = [vhl.find_spots(frame, gain=1) for frame, _ in drawn]
        pairs = [(spots.position, true) for spots, (_, true) in zip(found, drawn, strict=True)]
        lost = [len(matches(*pair)[0]) < 2 / 3 * len(pair[1]) for pair in pairs]
        wrong = sum(spots.ok for spots, is_lost in zip(found, lost, strict=True) if is_lost)
        real = (matches(*pair)[0] for pair in pairs)
        trusted = np.concatenate([x.trusted[i] for x, i in zip(found, real, strict=True)])
        results = collections.Counter(vhl.result_name(spots.result) for spots in found)
        show(
            density,
            *challenge_score(pairs, 128),
            f"{trusted.mean():.1%}",
            wrong,
            dict(results),
        )


def spoilt() -> dict[str, Any]:
    """What is added to the light of a frame of 64 × 64, and what to its counts."""
    rows, columns = np.indices((64, 64))
    pairs, blocks = np.zeros((2, 64, 64))
    for a, b in np.random.default_rng(0).integers(2, 60, (5, 2)):
        pairs[a, b : b + 2], blocks[a : a + 2, b : b + 2] = 800, 300
    return {
        "a hot column": (0, 60 * (columns == 31)),
        "half a warm row": (0, 25 * (rows == 20) * (columns > 30)),
        "a cosmic ray": (0, 300 * (abs(rows - 0.6 * columns - 5) < 0.5) * (abs(columns - 30) < 8)),
        "pairs of hot pixels": (0, pairs),
        "blocks of hot pixels": (0, blocks),
        "a cell's edge": (100 * (np.hypot(rows - 32, columns - 20) < 25), 0),
        "a splitter's edge": (20 * (1 - np.tanh((columns - 32) / 1.5)), 0),
        "fringes": (100 + 30 * np.cos(2 * np.pi * (rows + 0.5 * columns) / 14), 0),
        "rings": (60 + 25 * np.cos(2 * np.pi * np.hypot(rows + 10, columns - 20) / 11), 0),
    }


def artefacts() -> None:
    """ten frames of 64 × 64 with 8 real spots each; a spot is false 250 nm from any real one"""
    show("artefact", "gain", "false", "false and trusted", "real and trusted, of 80", "ok")
    for (name, (light, counts)), gain in itertools.product(spoilt().items(), (1, None)):
        tally = np.zeros(4, int)
        for seed in range(10):
            frame, true = frame_of(seed, 64, 0.2)
            frame = frame + np.random.default_rng(seed).poisson(light, (64, 64)) + counts
            spots = vhl.find_spots(frame, gain=gain)
            is_real = scipy.spatial.distance.cdist(spots.position, true).min(1) < 2.5
            sums = [~is_real, ~is_real & spots.trusted, is_real & spots.trusted, spots.ok]
            tally += list(map(np.sum, sums))
        show(name, gain, *tally)


def emccd() -> None:
    """60 frames of 128 × 128 at 0.2 a square micron, multiplied 20-fold"""
    show("given", "95% intervals cover", "false and trusted", "frames with a note")
    for camera in ({"gain": 20, "excess_noise": 2}, {"gain": 20}, {"gain": 0.05}, {}):
        pulls, false, noted = [], 0, 0
        for seed in range(60):
            frame, true = frame_of(seed, 128, 0.2)
            counts = np.round(np.random.default_rng(seed).gamma(frame, 20) + 100)
            spots = vhl.find_spots(counts, offset=100, **camera)
            i, j = matches(spots.position, true)
            pulls += list(((spots.position[i] - true[j]) / spots.position_std[i])[spots.trusted[i]])
            false, noted = false + np.delete(spots.trusted, i).sum(), noted + len(spots.notes)
        show(camera, f"{np.mean(np.abs(pulls) < 1.96):.1%}", false, noted)


def microtubules() -> None:
    """six frames of 64 × 64 with about 225 emitters each, and no gain given"""
    frames = tifffile.imread(measured("microtubules_dense.tif"))
    truth = np.loadtxt(measured("microtubules_dense_truth.csv"), delimiter=",", skiprows=1)
    found = [vhl.find_spots(frame) for frame in frames]
    pairs = [(each.position, truth[truth[:, 0] == k, 1:]) for k, each in enumerate(found)]
    show("Jaccard", "error, nm", "efficiency", "ok")
    show(*challenge_score(pairs, 64), sum(each.ok for each in found))


def by_command(*words: Any) -> tuple[float, float]:
    """The seconds and the GiB that `jax-vhl spots` takes."""
    began = time.perf_counter()
    line = [sys.executable, "-m", "jax_vhl", "spots", *map(str, words), "--gain=1", "--quiet"]
    usage = os.wait4(subprocess.Popen(line, stdout=subprocess.DEVNULL).pid, 0)[2]
    return time.perf_counter() - began, usage.ru_maxrss / 2**20


def peer(name: str, frames: Path, levels: Any) -> list[tuple[float, list[np.ndarray]]]:
    script = [
        os.environ["JAX_VHL_PEER_PYTHON"],
        Path(__file__).parent / "localisers.py",
        name,
        frames,
    ]
    output = subprocess.check_output([*script, *map(str, levels)], stderr=subprocess.DEVNULL)
    runs = json.loads(output.splitlines()[-1])
    return [(each, [np.reshape(x, (-1, 2)) for x in places]) for each, places in runs]


def stacks() -> None:
    """ms a frame, start-up apart. JAX_VHL_PEER_PYTHON has picassosr, sdt-python and locan"""
    show("frames", "method", "efficiency", "ms")
    for n, density, count in [(256, 0.2, 400), (128, 1, 300), (128, 2, 200), (128, 4, 100)]:
        drawn, label = [frame_of(seed, n, density) for seed in range(10)], f"{n}², {density}/µm²"
        with tempfile.TemporaryDirectory() as name:
            few, many, table = (Path(name) / x for x in ("few.npy", "many.npy", "table.csv"))
            np.save(few, np.array([frame for frame, _ in drawn], "u2"))
            np.save(many, np.resize(np.load(few), (count + 10, n, n)))
            flags = "--pixel-size=100nm", "--out", table
            long, short = [by_command(file, *flags)[0] for file in (few, many, few)][1:]
            rows = np.loadtxt(table, delimiter=",", skiprows=1)
            pairs = [
                (rows[rows[:, 0] == k, 2:0:-1] / 100 - 0.5, true)
                for k, (_, true) in enumerate(drawn, 1)
            ]
            show(label, "jax-vhl spots", challenge_score(pairs, n)[2], 1e3 * (long - short) / count)
            for method, levels in PEERS.items() if os.environ.get("JAX_VHL_PEER_PYTHON") else ():
                runs = peer(method, few, levels)
                scores = [
                    challenge_score(zip(found, [x for _, x in drawn], strict=True), n)[2]
                    for _, found in runs
                ]
                show(label, method, max(scores), 1e3 * runs[int(np.argmax(scores))][0])


def first_frame() -> float:
    return seconds(lambda: vhl.find_spots(frame_of(0, 256, 0.2)[0], gain=1))


def scaling() -> None:
    """the area, the first frame with an empty cache, and a long stack"""
    frame, times = frame_of(0, 256, 0.2)[0], []
    for each in (frame, np.tile(frame, (5, 2))):
        vhl.find_spots(each, gain=1)
        times.append(seconds(lambda each=each: vhl.find_spots(each, gain=1), repeats=5))
    print(f"Ten times the area takes {times[1] / times[0]:.1f} times as long.")
    now, then = (in_new_process(first_frame, release=each) for each in (None, VERSION_0_3))
    print(f"The first frame takes {now:.1f} s, which is {now / then:.2f} times 0.3.0's.")
    frames = np.array([frame_of(seed, 128, 0.5 + 0.5 * (seed > 4))[0] for seed in range(10)], "u2")
    with tempfile.TemporaryDirectory() as name:
        peaks = []
        for count in (10, 200, 2000):
            tifffile.imwrite(Path(name) / "stack.tif", np.repeat(frames, count // 10, 0))
            peaks.append(by_command(Path(name) / "stack.tif", "--out", Path(name) / "table.csv")[1])
    print(f"2,000 frames take {peaks[2] / peaks[1]:.2f} times the memory of 200.")


def diffracted(kind: str, places: np.ndarray, n: int) -> np.ndarray:
    """Images of unit light at rows, columns and z in nm: NA 1.4, 670 nm, and a pupil's phase."""
    frequency = np.fft.fftfreq(2 * n, 50.0)
    down, along = np.meshgrid(frequency, frequency, indexing="ij")
    rho, angle = np.hypot(down, along) * 670 / 1.4, np.arctan2(down, along)
    phase = 1.2 * rho**2 * np.cos(2 * angle) * 6**0.5 / 2 + 0.6 * (3 * rho**3 - 2 * rho) * np.cos(
        angle
    )
    if kind == "double helix":  # Zones of rising charge (Prasad, 2013).
        phase = (2 * np.floor(3 * np.minimum(rho, 0.999) ** 2) + 1) * angle
    axial = np.sqrt(np.maximum((1.518 / 670) ** 2 - down**2 - along**2, 0))
    row, column, z = (places * [100, 100, 1] + [25, 25, 0]).T[..., None, None]
    waves = (rho < 1) * np.exp(1j * phase + 2j * np.pi * (z * axial - row * down - column * along))
    images = (np.abs(np.fft.ifft2(waves)) ** 2).reshape(-1, n, 2, n, 2).sum((2, 4))
    return images / images.sum((1, 2), keepdims=True)


def bead_stack(kind: str, rng: np.random.Generator) -> np.ndarray:
    """Nine beads of about 20,000 photons, in 25 planes 50 nm apart."""
    centres = 48 * np.indices((3, 3)).reshape(2, -1).T + 24 + rng.uniform(-3, 3, (9, 2))
    sizes = rng.uniform(15000, 25000, 9)
    planes = [
        np.tensordot(sizes, diffracted(kind, np.c_[centres, np.full(9, z)], 144), 1)
        for z in np.arange(-600, 601, 50)
    ]
    return rng.poisson(np.array(planes) + 20) + 100


def depth() -> None:
    """270 emitters of 5,000 photons within ±400 nm, on a background of 20"""
    show("spot", "found", "false", "trusted", "z error, nm", "error / bound", "95% intervals cover")
    for kind in ("astigmatic with coma", "double helix"):
        rng = np.random.default_rng(0)
        family, rows, false = vhl.families.from_stack(bead_stack(kind, rng), 50.0), [], 0
        for _ in range(30):
            centres = 32 * np.indices((3, 3)).reshape(2, -1).T + 16 + rng.uniform(-3, 3, (9, 2))
            places = np.c_[centres, rng.uniform(-400, 400, 9)]
            images = diffracted(kind, places, 96)
            mean = 20 + 5000 * images.sum(0)
            spots = vhl.find_spots(rng.poisson(mean), family, gain=1)
            steps = [
                5000 * (diffracted(kind, places + step, 96) - images) / step.sum()
                for step in np.diag([0.01, 0.01, 1])
            ]
            slopes = np.stack([*steps, images], 1).reshape(9, 4, -1)
            bounds = np.linalg.inv(slopes / mean.ravel() @ slopes.mT)[:, 2, 2] ** 0.5
            i, j = matches(spots.position, centres)
            errors = spots.parameters[i, 0] - places[j, 2]
            rows += zip(
                errors, bounds[j], spots.parameters_std[i, 0], spots.trusted[i], strict=True
            )
            false += len(spots.photons) - len(i)
        errors, bounds, bars, trusted = np.transpose(rows)
        rates = (
            f"{x:.1%}"
            for x in (len(rows) / 270, trusted.mean(), np.mean(np.abs(errors) < 1.96 * bars))
        )
        show(
            kind,
            next(rates),
            false,
            next(rates),
            rms(errors),
            rms(errors) / rms(bounds),
            next(rates),
        )


if __name__ == "__main__":
    run_sections([crowded, artefacts, emccd, microtubules, stacks, scaling, depth])
