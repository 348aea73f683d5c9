"""Checks of a guess against the values."""

import numpy as np

# So many samples and signals are plenty to judge by.
_MOST_SAMPLES, _MOST_SIGNALS = 256, 64


def unpredictable(signals: np.ndarray, most_order: int = 16) -> float:
    """The share of their energy that one linear recurrence along the last axis can't predict.

    A few sources leave only noise. Values with no order among them leave half or more.
    """
    signals = np.atleast_2d(signals)[:, :_MOST_SAMPLES]
    signals = np.nan_to_num(signals, posinf=0, neginf=0)
    strongest = np.argsort(-np.abs(signals).max(1))[:_MOST_SIGNALS]
    signals = signals[strongest] / (np.abs(signals).max() or 1)
    order = max(1, min(signals.shape[1] // 2, most_order))
    both_ways = np.concatenate([signals, signals[:, ::-1].conj()])
    windows = np.lib.stride_tricks.sliding_window_view(both_ways, order + 1, 1).reshape(
        -1, order + 1
    )
    before, last = windows[:, :-1], windows[:, -1]
    left = last - before @ np.linalg.lstsq(before, last, rcond=1e-9)[0]
    return float(np.vdot(left, left).real / (np.vdot(last, last).real or 1))


def orderless_axis(matrix: np.ndarray) -> int | None:
    """The axis along which a matrix has no order, as across coils, while the other has."""
    down, along = unpredictable(matrix.T), unpredictable(matrix)
    if max(down, along) > 0.15 and max(down, along) > 2 * min(down, along):
        return int(along > down)
    return None


def angle_unit(angle: np.ndarray) -> float | None:
    """The factor to radians, if the values leave no doubt of it."""
    angle = angle[np.isfinite(angle)]
    if len(angle) < 2:
        return None
    size, steps = np.abs(angle).max(), np.abs(np.diff(angle))
    if size <= 2 * np.pi + 1e-3:
        # A jump of most of a turn is a wrap; in degrees it would be most of the whole range.
        wraps = np.ptp(angle) > 1.7 * np.pi and steps.max() > 1.5 * np.pi
        return 1.0 if wraps and np.median(steps) < np.pi else None
    if np.ptp(angle) <= 2 * np.pi + 1e-3:
        return None
    # Unwrapped radians only climb or fall, and by under half a turn a step.
    return np.pi / 180 if np.quantile(steps, 0.9) > np.pi or steps.max() > 300 else None


def looks_polar(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two nameless columns are more likely a size and an angle than two parts."""
    keep = np.isfinite(first) & np.isfinite(second)
    first, second = first[keep], second[keep]
    if len(first) < 8:
        return False
    spread, steps = np.ptp(second), np.diff(second)
    is_bounded = np.abs(second).max() <= 360
    is_ramp = max((steps > 0).mean(), (steps < 0).mean()) > 0.7
    if spread > 2 * np.pi and is_bounded and (first <= 0).all() and (second > 0).any():
        return True
    # One that drifts far to one side is an unwrapped phase, if it is no axis.
    drifts = abs(second[-1] - second[0]) > 0.8 * spread and is_ramp
    if spread <= np.pi or not (is_bounded or drifts):
        return False
    if spread > 90 and spread > 20 * np.abs(first).max():
        return True
    with np.errstate(over="ignore"):
        sizes = [10 ** (np.clip(first, -400, 400) / 20)] + [first] * bool((first >= 0).all())
    unit = np.pi / 180 if np.abs(second).max() > 2 * np.pi + 1e-3 else 1.0
    as_polar = min(unpredictable(size * np.exp(1j * unit * second)) for size in sizes)
    return as_polar + 1e-9 < unpredictable(first + 1j * second) / 5


def could_be_parts(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two real columns may be the real and the imaginary part of one trace.

    The parts of an analytic signal have a spectrum of one side. Those of a baseband have theirs
    about zero, and each echo shows in both. Two channels of a scope do neither.
    """
    if np.iscomplexobj(first) or np.iscomplexobj(second) or len(first) < 16:
        return True
    parts = np.nan_to_num([first, second], posinf=0, neginf=0)
    parts = parts / (np.abs(parts).max() or 1)
    a, b = parts - np.median(parts, 1, keepdims=True)
    power, frequency = np.abs(np.fft.fft(a + 1j * b)) ** 2, np.fft.fftfreq(len(a))
    power = np.maximum(power - 3 * np.median(power), 0)
    if not power.any() or abs(np.average(np.sign(frequency), weights=power)) > 0.9:
        return True
    is_slow = np.abs(frequency) < np.average(np.abs(frequency), weights=power) / 2
    overlap = np.abs(a * b).sum() / (np.linalg.norm(a) * np.linalg.norm(b) or 1)
    is_one_phase = min(a.std(), b.std()) < 0.1 * max(a.std(), b.std())
    return bool(power[is_slow].sum() > 0.1 * power.sum() and (overlap > 0.3 or is_one_phase))


def is_spectrum_of(other: np.ndarray, y: np.ndarray) -> bool:
    """Whether `other` holds the sizes of y's DFT, in any order and to any scale."""
    sizes = [
        np.sort(np.abs(np.nan_to_num(v)).ravel()) for v in (other, np.fft.fft(np.nan_to_num(y)))
    ]
    first, second = (v / (v[-1] or 1) for v in sizes)
    return first.shape == second.shape and any(
        np.allclose(first, second**k, atol=1e-4) for k in (1, 2)
    )
