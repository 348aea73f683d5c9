"""Plots. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them.

Each is imported when it is first used, since those of lines and echoes need no JAX.
"""

import typing as _typing

from .._core.lazy import load_export as _load_export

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

# The module that defines each export.
_HOMES = {
    "convergence": "._experiments",
    "echoes": "._echoes",
    "fit": "._estimates",
    "lines": "._lines",
    "noise": "._experiments",
    "phase_transition": "._experiments",
    "psfs": "._estimates",
    "sources": "._estimates",
    "spectrum": "._estimates",
    "spots": "._spots",
}

# Type checkers, editors and the manual read the first branch, and Python runs the second.
if _typing.TYPE_CHECKING:
    from ._echoes import echoes
    from ._estimates import fit, psfs, sources, spectrum
    from ._experiments import convergence, noise, phase_transition
    from ._lines import lines
    from ._spots import spots
else:

    def __getattr__(name: str) -> object:
        return _load_export(__name__, _HOMES, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
