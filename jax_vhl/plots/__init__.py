"""Plots. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from ._estimates import fit, psfs, sources, spectrum
from ._experiments import convergence, noise, phase_transition
from ._instruments import echoes, spots

__all__ = [
    "convergence",
    "echoes",
    "fit",
    "noise",
    "phase_transition",
    "psfs",
    "sources",
    "spectrum",
    "spots",
]
