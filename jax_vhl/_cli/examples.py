"""jax-vhl examples: a small simulated file for each command, in its instrument's format."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

from .._core.atomic import atomic_write, check_folder_writable, check_writable
from .._core.extras import require
from .._files.formats.bruker_writer import write_simulated

GAIN, OFFSET = 2.0, 100.0


def _noise(rng: np.random.Generator, size: float, *shape: int) -> np.ndarray:
    return rng.normal(0, size / 2**0.5, (*shape, 2)) @ np.array([1, 1j])


def _sweep(folder: Path, rng: np.random.Generator) -> str:
    hertz = np.linspace(1e9, 3e9, 201)
    s11 = (0.3 - hertz / 2e10) * np.exp(-2j * np.pi * hertz * 3e-9)
    s11 += hertz / 2e10 * np.exp(-2j * np.pi * hertz * 11e-9) + _noise(rng, 1e-3, len(hertz))
    rows = np.c_[hertz, s11.real, s11.imag]
    np.savetxt(folder / "cable.s1p", rows, "%.9g", header="Hz S RI R 50")
    return "cable.s1p: a network analyser's sweep, with reflections at 3 and 11 ns"


def _decay(folder: Path, rng: np.random.Generator) -> str:
    t = np.arange(8192) / 4000
    groups = [(4.12, 2, 3), (2.05, 3, 0), (1.26, 3, 2)]  # ppm, protons, and coupled neighbours
    y = sum(
        protons * np.exp(2j * np.pi * 400 * (ppm - 5) * t) * np.cos(np.pi * 7.1 * t) ** neighbours
        for ppm, protons, neighbours in groups
    )
    y *= 1e6 * np.exp(0.8j - 2.5 * t - (0.8 * t) ** 2)
    write_simulated(folder / "ethyl_acetate", y + _noise(rng, 1e4, len(t)))
    return "ethyl_acetate: a Bruker proton decay, with a quartet, a singlet and a triplet"


def _plane(folder: Path, rng: np.random.Generator) -> str:
    protons, carbons = [7.3, 6.8, 4.1, 3.8, 2.1, 1.3], [129, 114, 61, 55, 21, 14]
    j = np.arange(128)[:, None]
    direct = np.exp(j * (2j * np.pi * (np.array(protons) - 5) / 10 - 0.03))
    indirect = np.exp(j * (2j * np.pi * (np.array(carbons) - 80) / 160 - 0.01))
    plane = 1e5 * np.stack([indirect.conj(), indirect], 1) @ direct.T
    later = rng.choice(
        np.arange(4, 128), 28, False, np.exp(-j[4:, 0] / 80) / np.exp(-j[4:] / 80).sum()
    )
    schedule = np.r_[:4, np.sort(later)]
    write_simulated(
        folder / "hsqc", plane + _noise(rng, 5e3, *plane.shape), "echo-antiecho", schedule
    )
    return "hsqc: a Bruker plane with six peaks, and 32 of its 128 increments"


def _channels(folder: Path, rng: np.random.Generator) -> str:
    def pulse(t: np.ndarray) -> np.ndarray:
        return np.exp(-(((t - 6) / 1.2) ** 2) / 2) + 0j

    delays = 30 + 0.7 * np.arange(12)[:, None] + np.array([0, 3.5, 9, 17, 30])
    sizes = np.array([0.4, 1, 0.6, 0.3, 0.15]) * np.exp(2j * np.pi * rng.random(delays.shape))
    y = (sizes[..., None] * pulse(np.arange(128) - delays[..., None])).sum(1)
    np.savez(folder / "channels.npz", y=y + _noise(rng, 0.01, *y.shape), t_ns=np.arange(128.0))
    np.save(folder / "pulse.npy", pulse(np.arange(13)))
    return "channels.npz, pulse.npy: 12 radio channels, whose first paths go from 30 to 37.7 ns"


def _frames(folder: Path, rng: np.random.Generator) -> str:
    tifffile, pixels = require("tifffile", "tiff"), np.arange(64)

    def frame(places: np.ndarray, z: np.ndarray, photons: float) -> np.ndarray:
        widths = 1.2 * np.hypot(1, (z + np.array([[-250], [250]])) / 450)[..., None]
        down, along = np.exp(-(((pixels - places.T[..., None]) / widths) ** 2) / 2) / widths
        return GAIN * rng.poisson(20 + photons / (2 * np.pi) * down.T @ along) + OFFSET

    corners = np.array([[16.3, 17.6], [15.8, 48.1], [47.4, 15.2], [48.9, 47.5]])
    beads = [frame(corners, np.full(4, z), 2e4) for z in range(-500, 501, 50)]
    stack = [
        frame(corners + (np.array([7, 5, 3, 6]) * [np.sin(x), np.cos(x)]).T, 350 * np.sin(x), 5e3)
        for x in rng.uniform(0, 2 * np.pi, (100, 4))
    ]
    for name, frames in (("beads", beads), ("stack", stack)):
        tifffile.imwrite(folder / f"{name}.tif", np.array(frames, np.uint16))
    return "stack.tif, beads.tif: astigmatic spots on four tilted rings, and beads 50 nm a plane"


def _check_nearest_folder(folder: Path) -> None:
    """Check that this folder can be written in, or else the one in which it would be made."""
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise ValueError(f"Cannot write {folder}: {nearest} is not a folder.")
    check_folder_writable(nearest, folder)


def run(arguments: argparse.Namespace) -> int:
    """Run jax-vhl examples. No file is written unless all can be."""
    _check_nearest_folder(arguments.folder)
    with tempfile.TemporaryDirectory() as name:
        writers, made = (_sweep, _decay, _plane, _channels, _frames), Path(name)
        about = [write(made, np.random.default_rng(0)) for write in writers]
        files = {x: arguments.folder / x.relative_to(made) for x in made.rglob("*") if x.is_file()}
        for file, target in files.items():
            _check_nearest_folder(target.parent)
            if target.parent.is_dir():
                check_writable(target)
            if target.exists() and target.read_bytes() != file.read_bytes():
                raise ValueError(f"{target} exists, and is never overwritten. Name a new folder.")
        for file, target in files.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(target) as copy:
                copy.write(file.read_bytes())
    print(f"Wrote into {arguments.folder}:", *about, sep="\n  ")
    return 0
