"""Plots of a measurement and its estimate. Of several channels, the strongest is drawn."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .._core.compilation import own_promotion
from .._core.text import printable
from .._files.measurement import NO_UNITS, Measurement, basis_array, fitted_of, residual_of
from .._files.prefixes import si_prefix
from .._operators.nufft import spread_sum
from .._sources.estimate import Estimate, amplitudes, trimmed
from ._axes import axes_or_new, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A plot tells this many sources apart by colour and by name.
MOST_NAMED, MOST_CLOSE_UPS = 10, 8


def _sample_axis(n: int, measurement: Measurement | None) -> tuple[np.ndarray, str]:
    if (
        measurement is not None
        and measurement.positions is not None
        and measurement.axis == "index"
    ):
        return measurement.axis_values, "position"
    if measurement is None or measurement.axis == "index":
        return np.arange(n), "sample j"
    factor, prefix = si_prefix(measurement.axis_values)
    unit = "Hz" if measurement.axis == "frequency" else "s"
    return measurement.axis_values / factor, f"{measurement.axis} ({prefix}{unit})"


def _channel(estimate: Estimate) -> int:
    return int(np.argmax(np.abs(np.atleast_2d(estimate.d)).sum(1)))


def _title(text: str, measurement: Measurement, estimate: Estimate) -> str:
    if np.ndim(estimate.d) == 1:
        return text
    names = measurement.channel_names or range(len(estimate.d))
    return f"{text}, channel {printable(str(names[_channel(estimate)]))[:30]}"


def _psfs(estimate: Estimate, measurement: Measurement | None) -> np.ndarray:
    """With their decay, a column a source."""
    psf = np.asarray(estimate.psf[_channel(estimate)] if np.ndim(estimate.d) > 1 else estimate.psf)
    index = np.moveaxis(np.indices(psf.shape[:-1]), 0, -1)
    if not np.any(estimate.decay):
        return psf
    if measurement is not None and measurement.positions is not None:
        index = measurement.positions[:, None]
    return psf * np.exp(-index @ np.reshape(estimate.decay, (-1, psf.ndim - 1)).T)


def fit(measurement: Measurement, estimate: Estimate, ax: "Axes | None" = None) -> "Axes":
    """The data with the fit and the residual.

    Args:
        measurement: the data, as `load` returned them. For arrays, pass `Measurement(y, B)`.
        estimate: what `recover` returned, for one problem and not a batch.
        ax: the Matplotlib axes to draw on. None makes new ones.
    """
    ax, channel = axes_or_new(ax), _channel(estimate)
    model, left = (f(measurement, estimate)[channel] for f in (fitted_of, residual_of))
    y, (x, label) = model + left, _sample_axis(model.size, measurement)
    for part, name, colour in ((np.real, "real", "C0"), (np.imag, "imaginary", "C1")):
        ax.plot(x, part(y).ravel(), ".", color=colour, markersize=3, label=f"data, {name}")
        ax.plot(x, part(model).ravel(), color=colour, linewidth=1, label=f"fit, {name}")
    ax.plot(x, np.abs(left).ravel(), color="0.3", linewidth=0.8, label="|residual|")
    ax.set_xlabel(label if y.ndim == 1 else "sample, row by row")
    ax.set_title(_title("Data and fit", measurement, estimate), parse_math=False)
    legend_above(ax, 3)
    return ax


def _location_axis(
    measurement: Measurement, tau: np.ndarray, scale_by: np.ndarray
) -> tuple[np.ndarray, str]:
    location, unit = measurement.location(tau), measurement.location_unit
    if measurement.carrier:
        return measurement.ppm(location), "chemical shift (ppm)"
    if not unit:
        return location, "τ"
    factor, prefix = si_prefix(measurement.location(scale_by))
    return location / factor, f"{'delay' if unit == 's' else 'frequency'} ({prefix}{unit})"


def _half_widths(estimate: Estimate, n: int) -> np.ndarray:
    """Of each line, in τ."""
    return 1 / n + np.abs(estimate.decay) / (2 * np.pi)


def multiplets(measurement: Measurement, estimate: Estimate) -> list[np.ndarray]:
    """The strongest groups of neighbouring lines, if one plot of all would not show them."""
    estimate, n = trimmed(estimate), int(measurement.steps[-1]) + 1
    widths, sizes = _half_widths(estimate, n), amplitudes(estimate)[0]
    if len(sizes) <= MOST_NAMED:
        return []
    heights = sizes / widths
    lines = np.flatnonzero((widths < 4 * np.median(widths)) & (heights > heights.max() / 300))
    lines = lines[np.argsort(measurement.location(estimate.tau)[lines])]
    gaps = np.abs((np.diff(estimate.tau[lines]) + 0.5) % 1 - 0.5)
    groups = np.split(lines, 1 + np.flatnonzero(gaps > 12 * np.median(widths[lines])))
    strongest = np.argsort([-sizes[group].sum() for group in groups])[:MOST_CLOSE_UPS]
    return [groups[k] for k in np.sort(strongest)[:: -1 if measurement.carrier else 1]]


@own_promotion
def _transform(signal: np.ndarray, measurement: Measurement, size: int) -> np.ndarray:
    """The magnitude of the matched filter's output, at `size` values of τ."""
    if measurement.positions is None:
        return np.abs(np.fft.ifft(signal, size)) * size
    carrier = np.exp(1j * np.angle(basis_array(measurement)[:, :1]))
    steps = jnp.asarray(measurement.positions[:, None] / size)
    return np.abs(spread_sum(jnp.asarray(signal.conj()[:, None] * carrier), steps, (size,))[0])


def spectrum(
    measurement: Measurement, estimate: Estimate, ax: "Axes | None" = None, *, sources: Any = None
) -> "Axes":
    """A decay's spectrum in Hz or ppm, or a sweep's delay profile, about the sources.

    It shows the size of the data, the fit, each source and the residual. A delay profile is taken
    under a Hann window, and drawn in dB.

    Args:
        measurement: the data, as `load` returned them. For arrays, pass `Measurement(y, B)`.
        estimate: what `recover` returned, for one problem with 1-D data.
        ax: the Matplotlib axes to draw on. None makes new ones.
        sources: the indices of some sources to show close up, such as a multiplet's. None shows
            all of them.
    """
    if np.ndim(estimate.tau) != 1:
        raise ValueError("spectrum is for one estimate of 1-D data. In 2-D, use sources.")
    ax, estimate, channel = axes_or_new(ax), trimmed(estimate), _channel(estimate)
    model, left = (f(measurement, estimate)[channel] for f in (fitted_of, residual_of))
    n, is_sweep, tau = len(model), measurement.axis == "frequency", np.asarray(estimate.tau)
    window = np.isfinite(left) * (np.hanning(n + 2)[1:-1] if is_sweep else 1)
    steps, bins = measurement.steps, int(measurement.steps[-1]) + 1
    size = max(bins, min(8 * bins, 2**16))
    x, label = _location_axis(
        measurement, np.arange(size) / size, tau if len(tau) else np.array(0.49)
    )
    order = np.argsort(x)
    keep = np.ones(size, bool)
    shown = np.arange(len(tau))[slice(None) if sources is None else np.asarray(sources)]
    if len(shown):
        places = _location_axis(measurement, tau[shown], tau)[0]
        reach = (12 if sources is None else 4) * _half_widths(estimate, bins)[shown].max()
        margin = np.ptp(x) * reach + 0.2 * np.ptp(places)
        keep = (x[order] > places.min() - margin) & (x[order] < places.max() + margin)

    def draw(signal: np.ndarray, **style: Any) -> np.ndarray:
        height = _transform(np.nan_to_num(signal) * window, measurement, size)[order][keep]
        height /= max(window.sum(), 1)
        height = 20 * np.log10(height + 1e-300) if is_sweep else height
        ax.plot(x[order][keep], height, **style)
        return height

    top = draw(model + left, color="0.65", linewidth=3, label="data").max()
    amplitude, psfs = np.atleast_2d(estimate.d)[channel], _psfs(estimate, measurement)
    for k in np.sort(shown[np.argsort(-np.abs(amplitude[shown]))[: 3 * MOST_NAMED]]):
        part = amplitude[k] * psfs[:, k] * np.exp(-2j * np.pi * tau[k] * steps)
        draw(part, color=f"C{k}", linewidth=1.2, label=f"source {k + 1}" * (len(tau) <= MOST_NAMED))
    draw(model, color="k", linewidth=0.8, linestyle="--", label="fit")
    draw(left, color="0.25", linewidth=0.9, linestyle=":", label="residual")
    ax.set(
        xlabel=label,
        ylabel="size (dB)" if is_sweep else "size",
        ylim=(top - 60, top + 3) if is_sweep else (0, None),
    )
    ax.xaxis.set_inverted(bool(measurement.carrier))
    if sources is not None:
        ax.locator_params("x", nbins=4)
        ax.set(ylabel="", title=f"{len(shown)} line{'s' * (len(shown) > 1)}")
        return ax
    ax.set_title(
        _title("Delay profile" if is_sweep else "Spectrum", measurement, estimate), parse_math=False
    )
    legend_above(ax, 7)
    return ax


def sources(
    estimate: Estimate,
    measurement: Measurement | None = None,
    truth: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The sources' locations, with bars of two standard errors.

    Args:
        estimate: what `recover` returned, for one problem and not a batch.
        measurement: what `load` returned, for locations in physical units. None shows τ.
        truth: the true sources, to be drawn as rings: a `Problem`, or anything with `tau` and `d`.
        ax: the Matplotlib axes to draw on. None makes new ones.
    """
    ax, units = axes_or_new(ax), measurement or NO_UNITS
    estimate = trimmed(estimate)
    location = units.location(estimate.tau)
    factor, prefix = si_prefix(location) if units.location_unit else (1.0, "")
    errors = np.nan_to_num(2 * units.location_std(estimate.tau_std) / factor, posinf=0)
    sizes = amplitudes(estimate)[0]
    ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "k", "s": 130, "label": "truth"}
    for k, (place, error) in enumerate(zip(location / factor, errors, strict=True)):
        if location.ndim == 2:
            ax.errorbar(place[1], place[0], error[0], error[1], "o", color=f"C{k}")
        else:
            size = sizes[k]
            ax.vlines(place, 0, size, color=f"C{k}")
            ax.errorbar(place, size, xerr=error, fmt="o", capsize=3, color=f"C{k}")
    if truth is not None:
        true = units.location(truth.tau) / factor
        ax.scatter(
            *(
                true.T[::-1]
                if true.ndim == 2
                else (true, np.sqrt(np.mean(np.abs(np.atleast_2d(truth.d)) ** 2, 0)))
            ),
            **ring,
        )
        ax.legend(fontsize="small")
    if location.ndim == 2:
        ax.set(xlim=(0, 1), ylim=(1, 0), xlabel="τ along axis b", ylabel="τ along axis a")
    else:
        name = {"s": "delay", "Hz": "frequency"}.get(units.location_unit)
        ax.set(xlabel=f"{name} ({prefix}{units.location_unit})" if name else "τ", ylabel="|d|")
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.set_title("Sources, ± 2 standard errors")
    return ax


def psfs(
    estimate: Estimate, measurement: Measurement | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The size of each point spread function over the samples, with any decay; tiled in 2-D.

    Args:
        estimate: what `recover` returned, for one problem and not a batch.
        measurement: what `load` returned, for an axis in physical units. None numbers the samples.
        ax: the Matplotlib axes to draw on. None makes new ones.
    """
    ax, psf = axes_or_new(ax), np.abs(_psfs(trimmed(estimate), measurement))
    r = psf.shape[-1]
    ax.set_title("Point spread functions, |B h|" + " with decay" * bool(np.any(estimate.decay)))
    if not r:
        return ax
    if psf.ndim == 3:
        width = psf.shape[1] + 1
        tiles = np.pad(psf, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        ax.imshow(np.hstack(list(np.moveaxis(tiles, -1, 0)))[:, :-1], vmin=0)
        ax.set_xticks(width * np.arange(r) + width / 2 - 1, [str(k + 1) for k in range(r)])
        ax.set(xlabel="source", ylabel="sample a")
        return ax
    x, label = _sample_axis(len(psf), measurement)
    for k in range(r):
        ax.plot(
            x, psf[:, k], color=f"C{k}", linewidth=1.2, label=f"source {k + 1}" * (r <= MOST_NAMED)
        )
    if estimate.shared is not None:
        ax.plot(x, np.abs(estimate.shared), "k--", linewidth=2, label="shared")
        psf = np.c_[psf, np.abs(estimate.shared)]
    ax.set(xlabel=label, ylim=(0, 1.25 * psf.max() or 1))
    if r <= MOST_NAMED or estimate.shared is not None:
        ax.legend(fontsize="small", ncols=5, loc="upper center", frameon=False)
    return ax
