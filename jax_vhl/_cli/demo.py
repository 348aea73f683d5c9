"""jax-vhl demo: four point sources, each under a blur of its own, recovered by PGD-VHL."""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.compilation import program
from .._core.display import verdict_in_words
from .._core.results import Result, is_ok
from .._core.tables import aligned
from .._solvers.fused import if_built
from .._solvers.pgd import PGD
from .._sources.locate import locate
from . import options
from .progress import progress

SAMPLES = 64
# Each sample's frequency, with zero in the middle, in cycles per bin. A bin is 1/SAMPLES in τ.
FREQUENCIES = (np.arange(SAMPLES) - SAMPLES // 2) / SAMPLES
# The basis holds a Gaussian of this standard deviation, and pairs of it at these distances on both
# sides, in bins. Mixtures of them are narrow, wide, or split in two. Chosen for the picture.
GAUSSIAN_WIDTH = 0.7
DISTANCES = (0, 1.7, 3.4)
# Each source's place in bins, and its mixture. The seed changes both a little.
PLACES = (11, 27, 36, 52)
MIXTURES = ((1, 0.15, 0), (1, 1.5, 0.5), (0.3, 0.6, 1.3), (1, 0.9, 0.1))
# The demo has failed if the relative error of X is above this, which is the paper's bound.
LARGEST_ERROR = 1e-3
# The number of points at which a curve is drawn, and the half-width of a close-up, in bins.
POINTS = 1024
CLOSE_UP = 7


class Sources(NamedTuple):
    """Locations τ, and the coefficients d·h of each source in a column."""

    tau: Float[np.ndarray, " r"]
    coefficients: Complex[np.ndarray, "s r"]

    @property
    def amplitudes(self) -> Float[np.ndarray, " r"]:
        return np.linalg.norm(self.coefficients, axis=0)

    @property
    def X(self) -> Complex[np.ndarray, "s n"]:
        return self.coefficients @ _steering(self.tau)


def _steering(tau: Float[np.ndarray, " r"]) -> Complex[np.ndarray, "r n"]:
    return np.exp(-2j * np.pi * SAMPLES * np.outer(tau, FREQUENCIES))


def _basis() -> Float[np.ndarray, "n s"]:
    gaussian = np.exp(-2 * (np.pi * GAUSSIAN_WIDTH * FREQUENCIES) ** 2)
    return gaussian[:, None] * np.cos(2 * np.pi * np.outer(FREQUENCIES, DISTANCES))


def _drawn(seed: int) -> Sources:
    rng = np.random.default_rng(seed)
    tau = (PLACES + rng.uniform(-0.5, 0.5, len(PLACES))) / SAMPLES
    h = np.transpose(MIXTURES) + rng.uniform(0, 0.2, (len(DISTANCES), len(PLACES)))
    return Sources(tau, h / np.linalg.norm(h, axis=0) * rng.uniform(1, 2, len(PLACES)) + 0j)


@program(glue=True)
def _solve(
    y: Complex[Array, " n"], B: Complex[Array, "n s"]
) -> tuple[Complex[Array, "s n"], Float[Array, " r"], Result]:
    """The paper's pipeline: PGD-VHL finds X, and MUSIC finds τ in it."""
    solution = PGD(len(PLACES), rtol=1e-10, **if_built())(y, B)
    return solution.X, locate(solution.X, len(PLACES)), solution.result


def _in_space(spectrum: Complex[np.ndarray, " n"], tau: np.ndarray) -> Float[np.ndarray, " m"]:
    """The function that has these Fourier samples, at each location."""
    return (_steering(tau).conj() @ spectrum).real / SAMPLES


def _draw(y: Complex[np.ndarray, " n"], truth: Sources, found: Sources) -> Any:
    figure = options.new_figure(8.5, 6.4)
    numbers = range(len(truth.tau))
    axes = figure.subplot_mosaic([["seen"] * 4, ["sources"] * 4, [str(k) for k in numbers]])
    tau = np.linspace(0, 1, POINTS)
    image = _in_space(y, tau)
    axes["seen"].fill_between(tau, image, color="0.75", edgecolor="0.3")
    axes["seen"].set(xlim=(0, 1), yticks=[])
    axes["seen"].set_title(
        f"What the instrument sees: {SAMPLES} Fourier samples of blurred sources", loc="left"
    )

    sources = axes["sources"]
    ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "k", "s": 170}
    sources.scatter(truth.tau, truth.amplitudes, label="truth", **ring)
    colours = [f"C{k}" for k in numbers]
    sources.vlines(found.tau, 0, found.amplitudes, colours, linewidth=2)
    sources.scatter(found.tau, found.amplitudes, color=colours, label="recovered")
    sources.set(xlim=(0, 1), ylim=(0, 1.5 * truth.amplitudes.max()), yticks=[], xlabel="location τ")
    sources.set_title("The point sources that we recover", loc="left")
    sources.legend(ncols=2, loc="upper right", frameon=False)

    offsets = np.linspace(-CLOSE_UP, CLOSE_UP, POINTS) / SAMPLES
    for k in numbers:
        ax = axes[str(k)]
        recovered, true = (
            _in_space(_basis() @ each.coefficients[:, k] / each.amplitudes[k], offsets)
            for each in (found, truth)
        )
        ax.fill_between(offsets, recovered, color=colours[k], alpha=0.6, label="recovered")
        ax.plot(offsets, true, "k--", linewidth=1, label="truth")
        ax.set(yticks=[], xticks=[-0.1, 0, 0.1], ylim=(None, 0.62), xlabel="distance in τ")
    title = axes["0"].set_title("and the unknown point spread function of each", loc="left")
    title.set_in_layout(False)  # It runs over all the close-ups, and must not widen the first.
    axes["2"].legend(fontsize="small", loc="upper center", frameon=False)
    return figure


def run(arguments: argparse.Namespace) -> int:
    options.check_destination(arguments.plot, [], options.PLOT_SUFFIXES)
    truth, B = _drawn(arguments.seed % 2**63), _basis()
    y = (B * truth.X.T).sum(1)
    print(
        f"Simulating {len(PLACES)} sources with unknown point spread functions: "
        f"n = {SAMPLES}, s = {len(DISTANCES)}.",
        flush=True,
    )

    # PGD-VHL needs rows of B that are alike in size. Exact samples can be scaled to make them so.
    sizes = np.linalg.norm(B, axis=1)
    with progress("Compiling and solving"):
        X, tau, result = jax.device_get(_solve(y / sizes, B / sizes[:, None] + 0j))
    found = Sources(tau, np.linalg.lstsq(_steering(tau).T, X.T)[0].T)

    columns = {
        "true τ": truth.tau,
        "recovered τ": found.tau,
        "true |d|": truth.amplitudes,
        "recovered |d|": found.amplitudes,
    }
    table = aligned({name: [f"{x:.8f}" for x in values] for name, values in columns.items()})
    error = np.linalg.norm(X - truth.X) / np.linalg.norm(truth.X)
    print(f"\n{table}\n\nSolved by PGD-VHL and MUSIC. Relative error of X: {error:.1e}.")
    is_right = is_ok(result) and error < LARGEST_ERROR
    if is_ok(result) and not is_right:
        print(
            "NOT ok: this X fits the samples too, but it is not the true one. Try another --seed."
        )
    else:
        print(verdict_in_words(result, None, "recover"))
    options.save_figure(arguments.plot, _draw(y, truth, found), None if is_right else "wrong X")
    print(f"Saved {arguments.plot}")
    return 0 if is_right else 1
