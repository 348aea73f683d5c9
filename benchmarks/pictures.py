"""Draws the manual's pictures into figures/: python benchmarks/pictures.py [SECTION ...]"""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import command, measured, run_sections
from matplotlib.figure import Figure
from microscopy import bead_stack, diffracted
from scipy.ndimage import gaussian_filter

import jax_vhl as vhl
from jax_vhl._cli.region import recover_region


def applications() -> None:
    """a multiplet, a radio channel and a rendered image"""
    figure = Figure(figsize=(13, 4), layout="constrained")
    lines, channel, image = figure.subplots(1, 3, width_ratios=(4, 4, 3))
    data = vhl.load(measured("andrographolide_fid.npz"))
    estimate = recover_region(data, (1302, 1327), damped=True, shared=True)
    vhl.plots.spectrum(data, estimate, lines, sources=range(len(estimate.tau)))
    lines.set(title=f"NMR: a multiplet's {len(estimate.tau)} lines", yticks=[])

    archive = np.load(measured("uwb_channels.npz"))
    echoes = vhl.find_echoes(archive["y"][0], pulse=archive["pulse"])
    channel.plot(np.abs(echoes.trace), color="0.65", linewidth=3, label="data")
    channel.plot(np.abs(echoes.fit), "k--", linewidth=0.8, label="fit")
    channel.stem(
        echoes.peak_time, echoes.amplitude, "C3", markerfmt="C3.", basefmt=" ", label="echoes"
    )
    channel.set(
        title=f"Radio: a channel's {len(echoes.time)} echoes", xlabel="time (samples of 1 ns)"
    )
    channel.set(xlim=(20, 100), ylim=(0, None), yticks=[])
    channel.legend(frameon=False)

    frames = tifffile.imread(measured("microtubules_dense.tif"))
    places = np.concatenate([vhl.find_spots(frame).position for frame in frames])
    density = np.histogram2d(*places.T, 512, [(-0.5, 63.5)] * 2)[0]
    image.imshow(gaussian_filter(density, 2.5) ** 0.6, cmap="hot", extent=(0, 6.4, 6.4, 0))
    image.set(title=f"Microscopy: {len(places):,} spots", xlabel="µm", yticks=[])
    figure.savefig("figures/measured.png", dpi=100)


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
    run_sections([applications, rendered])
