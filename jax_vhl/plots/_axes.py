"""What the plots share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots()[1]


def legend_above(ax: "Axes", columns: int) -> None:
    """In room that is made for it over the curves."""
    ax.legend(fontsize="small", ncols=columns, loc="upper center", frameon=False)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.25 * (high - low))
