"""Draws the manual's pictures into figures/: python benchmarks/pictures.py [SECTION ...]"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import command, measured, run_sections
from matplotlib.figure import Figure
from microscopy import bead_stack, diffracted
from scipy.ndimage import gaussian_filter

import jax_vhl as vhl


def demo() -> None:
    """the picture of jax-vhl demo"""
    subprocess.run([sys.executable, "-m", "jax_vhl", "demo", "--plot=figures/demo.png"], check=True)


def lines() -> None:
    """aspirin's aromatic protons"""
    figure, data = (
        Figure(figsize=(9, 3.2), layout="constrained"),
        vhl.load(measured("bruker_aspirin")),
    )
    ax = vhl.plots.lines(vhl.find_lines(data.y, data.spacing, data.start), data, figure.subplots())
    ax.set_xlim(8.2, 6.9)
    shown = ax.lines[0].get_ydata()[np.abs(ax.lines[0].get_xdata() - 7.55) < 0.65].max()
    ax.lines[2].set_ydata(
        ax.lines[2].get_ydata() - np.median(ax.lines[2].get_ydata()) - 0.15 * shown
    )
    ax.set_ylim(-0.25 * shown, 1.35 * shown)
    figure.savefig("figures/lines.png", dpi=100)


def echoes() -> None:
    """a radio channel"""
    archive, figure = np.load(measured("uwb_channels.npz")), Figure((9, 3.2), layout="constrained")
    found, ax = vhl.find_echoes(archive["y"][0], pulse=archive["pulse"]), figure.subplots()
    ax.plot(np.abs(found.trace), color="0.65", linewidth=3, label="data")
    ax.plot(np.abs(found.fit), "k--", linewidth=0.8, label="fit")
    ax.stem(found.peak_time, found.amplitude, "C3", markerfmt="C3.", basefmt=" ", label="echoes")
    ax.axvline(found.peak_time[found.time == found.first][0], color="C0", label="first path", lw=1)
    ax.set(xlabel="time (samples of 1 ns)", xlim=(20, 100), ylim=(0, None), yticks=[])
    ax.legend(frameon=False)
    figure.savefig("figures/echoes.png", dpi=100)


def spots() -> None:
    """one frame of microtubules, and six rendered"""
    frames, figure = (
        tifffile.imread(measured("microtubules_dense.tif")),
        Figure((9, 4.2), layout="constrained"),
    )
    places = np.concatenate([vhl.find_spots(frame).position for frame in frames])
    density = gaussian_filter(np.histogram2d(*places.T, 512, [(-0.5, 63.5)] * 2)[0], 2.5) ** 0.6
    titles = "One frame", f"{len(places):,} spots from six frames"
    for ax, image, title in zip(figure.subplots(1, 2), (frames[0], density), titles, strict=True):
        ax.imshow(image, cmap="hot", extent=(0, 6.4, 6.4, 0))
        ax.set(title=title, xlabel="µm", yticks=[])
    figure.savefig("figures/spots.png", dpi=90)


def rendered() -> None:
    """four tilted rings of astigmatic spots, by the command"""
    rng, centres = np.random.default_rng(0), 14 * np.array([[1, 1], [1, 3], [3, 1], [3, 3]])
    frames = []
    for angles in rng.uniform(0, 2 * np.pi, (500, 4)):
        places = centres + (np.array([6, 4, 2, 5]) * [np.sin(angles), np.cos(angles)]).T
        depths = 350 * np.sin(angles + np.arange(4))
        frames.append(
            rng.poisson(20 + 5000 * diffracted("astigmatic", np.c_[places, depths], 56).sum(0))
        )
    with tempfile.TemporaryDirectory() as name:
        np.save(stack := Path(name) / "stack.npy", frames)
        np.save(beads := Path(name) / "beads.npy", bead_stack("astigmatic", rng))
        flags = ["--gain=1", "--z-step=50nm", "--pixel-size=100nm", "--render=figures/rendered.png"]
        print(command("spots", stack, "--psf", beads, *flags)["notes"])


if __name__ == "__main__":
    Path("figures").mkdir(exist_ok=True)
    run_sections([demo, lines, echoes, spots, rendered])
