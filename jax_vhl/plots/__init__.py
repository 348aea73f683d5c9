"""Plots. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from ._applications import echoes, spots
from ._estimates import fit, psfs, sources, spectrum
from ._experiments import convergence, noise, phase_transition
from ._lines import lines

__all__ = [
    "convergence",
    "echoes",
    "fit",
    "lines",
    "noise",
    "phase_transition",
    "psfs",
    "sources",
    "spectrum",
    "spots",
]
