"""The spots of a camera frame."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from .._applications.spots.find import Spots
from ._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spots(frame: ArrayLike, found: Spots, ax: "Axes | None" = None) -> "Axes":
    """The frame, on a square-root scale, with rings on trusted spots and crosses on others.

    Args:
        frame: the camera's image, as it was given to `find_spots`.
        found: what `find_spots` returned for that frame.
        ax: the Matplotlib axes to draw on. None makes new ones.
    """
    from matplotlib.colors import PowerNorm

    ax, frame = axes_or_new(ax), np.asarray(frame, float)
    shown = frame[found.used] if found.used.any() else np.zeros(1)
    ax.imshow(frame, cmap="gray", norm=PowerNorm(0.5, *np.quantile(shown, [0.01, 0.9995])))
    trusted = np.ones(len(found.photons), bool) if found.trusted is None else found.trusted
    rows, columns = found.position[trusted].T
    ax.scatter(columns, rows, s=70, facecolors="none", edgecolors="C1", linewidths=0.8)
    if not trusted.all():
        rows, columns = found.position[~trusted].T
        ax.scatter(columns, rows, s=25, marker="x", color="C9", linewidths=0.8)
    title = f"{len(trusted)} spots" + f", of which {(~trusted).sum()} are doubtful (×)" * (
        not trusted.all()
    )
    ax.set(xlabel="column (px)", ylabel="row (px)", title=title)
    return ax
