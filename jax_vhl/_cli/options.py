"""What several commands do with their flags: regions, destinations and figures."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._core.atomic import atomic_write, check_writable
from .._files.loading.units import band_edges, quantity
from .._files.measurement import Measurement

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
READING = (
    "axis",
    "spacing",
    "parameter",
    "y_var",
    "axis_var",
    "columns",
    "decimal",
    "skip_rows",
    "empty_rows",
    "channels",
    "records",
)


def in_hertz(
    region: tuple[str | None, str | None], data: Measurement, flag: str
) -> tuple[float, float]:
    """The edges of a region of a spectrum, in Hz. An edge with no unit has the other's."""
    if None in region:
        raise ValueError(f"{flag} needs both edges, such as 6ppm:9ppm or 100Hz:300Hz.")
    words = [str(edge).strip() for edge in region]
    if not any(word.lower().endswith("ppm") for word in words):
        low, high = sorted(band_edges((words[0], words[1]), "frequency", flag))
        return low, high
    if data.carrier is None:
        raise ValueError(f"{flag} in ppm needs the carrier. Give --carrier, or use Hz.")
    shifts = [quantity(word.lower().removesuffix("ppm"), flag) for word in words]
    if any(unit for _, unit in shifts):
        raise ValueError(f"Give both edges of {flag} in ppm, or both in Hz.")
    low, high = sorted((shift - data.centre_ppm) * data.carrier / 1e6 for shift, _ in shifts)
    return low, high


def check_destination(path: Path | None, inputs: list[Path], suffixes: tuple[str, ...]) -> None:
    """Refuse an output that cannot be written. Call it before the work, so that none is lost."""
    if path is None:
        return
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path} is an input file, and is never overwritten. Choose another name.")
    check_writable(path)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(suffixes)}.")


class FailedOutputs:
    """Holds back the error of one output, so that the work goes on and the others are written."""

    def __init__(self) -> None:
        self._messages: list[str] = []

    @contextlib.contextmanager
    def writing(self, path: Path) -> Iterator[None]:
        """A block that draws or saves `path`. An error ends the block, and nothing else."""
        try:
            yield
        except Exception as error:
            cause = str(error).rstrip(".") or type(error).__name__
            notes = getattr(error, "__notes__", ())
            self._messages += [f"Could not write {path}: {cause}.", *notes]

    def raise_if_any(self) -> None:
        """Raise the errors that were held back. Call it when everything else is done."""
        if self._messages:
            raise OSError(" ".join([*self._messages, "The other outputs are complete."]))


def new_figure(width: float, height: float) -> Any:
    """A Matplotlib figure of this size in inches, which needs no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(path: Path, figure: Any, failure: str | None) -> None:
    """Save a figure. `failure` names a result that is not ok, and becomes its title."""
    if failure:
        figure.suptitle(f"NOT ok: {failure}", color="C3")
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
