"""Simulated movies with a real microscope's flaws: python benchmarks/movies.py [SECTION ...]

Each movie is run through `jax-vhl spots`. Frames are 96 × 96 pixels of 100 nm. A spot is an Airy
pattern with its rings, whose size differs by 4% from one emitter to the next. Emitters blink, so
their photons vary widely, and some are too dim to find. The background is an uneven glow.
"""

import collections
import contextlib
import io
import json
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.special
from common import run_sections, show
from microscopy import matches

from jax_vhl._cli import main

SIDE = 96
FRAMES = 15
ROWS, COLUMNS = np.indices((SIDE, SIDE))
# The flags that describe each camera of `_counts`.
CAMERAS = {
    "EMCCD": ["--gain=20", "--offset=100", "--emccd"],
    "sCMOS": ["--gain=2", "--offset=100", "--read-noise=3"],
    "sCMOS, no gain given": [],
}


def _spot(place: np.ndarray, size: float, blur: float) -> np.ndarray:
    """An Airy pattern of unit light, whose core has σ ≈ 1.2 px · size, blurred by `blur` px."""
    x = 1.1 / size * np.hypot(ROWS - place[0], COLUMNS - place[1]) + 1e-9
    image = (scipy.special.j1(x) / x) ** 2 * (1.1 / size) ** 2 / np.pi
    return scipy.ndimage.gaussian_filter(image, np.hypot(blur, 0.3), mode="constant")


def _counts(light: np.ndarray, camera: str, rng: np.random.Generator) -> np.ndarray:
    """What the camera records. An sCMOS camera's read noise differs from pixel to pixel."""
    if camera == "EMCCD":
        return rng.gamma(rng.poisson(light), 20) + rng.normal(100, 10, light.shape)
    read_noise = 3 * np.random.default_rng(0).lognormal(0, 0.3, light.shape)
    return 2 * rng.poisson(light) + rng.normal(100, read_noise)


def _movie(
    camera: str,
    count: int = 30,
    photons: float = 2500,
    defocused: float = 0.04,
    sizes: Any = 1.0,
    added: Any = 0,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The frames, and the emitters' places in each. `defocused` is a share of the emitters."""
    rng = np.random.default_rng(1)
    texture = scipy.ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 7)
    glow = 30 + 5 * texture / texture.std()
    frames, truth = [], []
    for size in np.broadcast_to(sizes, FRAMES):
        places = rng.uniform(0, SIDE - 1, (rng.poisson(count), 2))
        light = glow + added
        for place in places:
            # An emitter that blinks is on for only a part of the exposure.
            emitted = photons * rng.lognormal(0, 0.4) * min(rng.uniform(0, 3), 1)
            blur = rng.uniform(1.5, 4) if rng.random() < defocused else 0
            light = light + emitted * _spot(place, size * rng.normal(1, 0.04), blur)
        frames.append(_counts(light, camera, rng))
        truth.append(places)
    return np.array(frames).round().astype("u2"), truth


def _row(label: str, camera: str, **scene: Any) -> None:
    """Run the command on one movie, and print how it did."""
    frames, truth = _movie(camera, **scene)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        np.save(Path(folder) / "movie.npy", frames)
        main(["spots", str(Path(folder) / "movie.npy"), "--json", "--quiet", *CAMERAS[camera]])
    answer = json.loads(out.getvalue())
    failures = re.findall(r"(\d+) of \d+ frame\(s\) are not ok: (\w+)", " ".join(answer["notes"]))
    trusted = collections.defaultdict(list)
    for spot in answer["sources"]:
        if spot["trusted"]:
            trusted[spot["frame"] - 1].append(spot["location"])
    real = sum(len(matches(np.array(places), truth[k])[0]) for k, places in trusted.items())
    show(
        f"{label}; {camera}",
        FRAMES - sum(int(count) for count, _ in failures),
        f"{real / sum(map(len, truth)):.0%}",
        sum(map(len, trusted.values())) - real,
        ", ".join(f"{count} {name}" for count, name in failures),
    )


def _heading() -> None:
    show("movie", f"ok, of {FRAMES}", "emitters trusted", "false and trusted", "not ok")


def good() -> None:
    """movies whose tables can be used"""
    _heading()
    for camera in CAMERAS:
        _row("30 emitters", camera)
    _row("8 emitters", "EMCCD", count=8)
    _row("80 emitters", "sCMOS", count=80)
    _row("bright emitters", "sCMOS", photons=15000)
    _row("dim emitters", "EMCCD", photons=800)


def drifting() -> None:
    """movies whose focus changes, and whose tables can be used"""
    _heading()
    _row("30% wider by the end", "sCMOS", sizes=np.linspace(1, 1.3, FRAMES))
    _row("23% narrower by the end", "sCMOS", sizes=np.linspace(1.3, 1, FRAMES))
    _row("a step of 30%", "EMCCD", sizes=np.where(np.arange(FRAMES) < 10, 1, 1.3))
    _row("80 emitters, 30% wider", "sCMOS", count=80, sizes=np.linspace(1, 1.3, FRAMES))


def bad() -> None:
    """movies that lose many emitters, or hold artefacts"""
    _heading()
    _row("400 emitters", "sCMOS", count=400)
    _row("60% defocused", "sCMOS", defocused=0.6)
    _row("all too wide", "sCMOS", sizes=3.0, photons=8000)
    _row("a cell's edge", "sCMOS", added=100 * (np.hypot(ROWS - 48, COLUMNS - 30) < 35))
    _row("fringes", "EMCCD", added=60 + 40 * np.cos((ROWS + COLUMNS / 2) * 2 * np.pi / 14))


if __name__ == "__main__":
    run_sections([good, drifting, bad])
