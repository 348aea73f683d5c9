"""What is not signal at the ends of a record, and records that are joined end to end.

Everything takes (rows, channels), with NaN at missing samples.
"""

import numpy as np

# A run of equal values is padding if chance would give it less often than this.
CHANCE = 1e-6
LEAST_RUN, LEAST_LEFT = 3, 8
# Padding with tiny values lies this far below the samples next to it.
TINY = 1e-4
# A digital filter's delay is at most this many samples.
LONGEST_DELAY = 256
# Samples are coarsely rounded if over this fraction of their real parts is zero. Chosen by
# judgement.
COARSE = 0.05


def _sizes(y: np.ndarray) -> np.ndarray:
    return np.abs(np.nan_to_num(y, posinf=0, neginf=0)).max(1)


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Row by row, but for the rounding that a Fourier transform and back would leave."""
    return (np.abs(a - b) <= 1e-11 * np.abs(b)).all(1)


def _flat_run(y: np.ndarray) -> tuple[int, str]:
    """How many samples at the start are filler, and of what kind."""
    size, n = _sizes(y), len(y)
    present = ~np.isnan(y).all(1)
    so_far = np.maximum.accumulate(size)
    steps = np.flatnonzero(so_far[:-1] < TINY * size[1:]) + 1
    for run in steps[(steps >= LEAST_RUN) & (steps <= n - LEAST_LEFT)][::-1][:8]:
        following = size[run : run + LEAST_LEFT]
        is_abrupt = so_far[run - 1] < TINY * np.median(following)
        if is_abrupt and so_far[run - 1] > 0:
            return int(run), "tiny"
    run = int(np.argmin(_same(y, y[:1]))) if present[0] else 0
    if not LEAST_RUN <= run <= n - LEAST_LEFT:
        return 0, ""
    # Coarsely rounded samples repeat by themselves.
    nearby = y[run : run + 64]
    repeats = _same(nearby[1:], nearby[:-1]).mean()
    if repeats > 0.2 or repeats ** (run - 1) >= CHANCE:
        return 0, ""
    return run, "one value repeated" if size[0] else "zero"


def _filter_delay(size: np.ndarray) -> int:
    """The samples that a digital filter spoils: a quiet ramp, a step, and the ringing after it."""
    head = size[: min(LONGEST_DELAY, len(size) // 3)]
    if len(head) < 12:
        return 0
    step = int(np.argmax(head > 0.7 * head.max()))
    level = np.median(size[step : step + 16])
    if step < 8 or level < 0.2 * head.max() or size[len(head) :].max() > head.max():
        return 0
    before = size[: step - 3]
    if np.median(before) > 0.1 * level or before.max() > 0.35 * head.max():
        return 0
    # The filter is symmetric, so it rings as long after the step as it stood out before it.
    floor = max(3 * np.median(before[: len(before) // 2 + 1]), 1e-3 * level)
    return step + 1 + step - int(np.argmax(size[: step + 1] > floor))


def live_part(y: np.ndarray, may_be_filtered: bool) -> tuple[slice, list[str]]:
    """The rows to keep, and a note for each end that is cut."""
    (front, kind), (back, padding) = _flat_run(y), _flat_run(y[::-1])
    notes: list[str] = []
    if front + back > len(y) - LEAST_LEFT:
        return slice(0, len(y)), notes
    delay = _filter_delay(_sizes(y[: len(y) - back])) if may_be_filtered else 0
    if delay > front + 2:
        front = delay
        notes.append(f"The first {front} samples are the ramp of a digital filter's delay")
    elif front:
        notes.append(f"The first {front} samples are dead ({kind})")
    if back:
        notes.append(f"The last {back} samples are padding ({padding})")
    endings = [f"{note}, and were left out. --keep-padding keeps them." for note in notes]
    return slice(front, len(y) - back), endings


def _in_a_pattern(is_zero: np.ndarray) -> np.ndarray:
    """Which zeros lie as unused subcarriers do: in runs, in a comb, or about the band's centre."""
    places, n = np.flatnonzero(is_zero), len(is_zero)
    if len(places) >= LEAST_RUN and not np.ptp(np.diff(places)):
        return is_zero
    is_in_run = np.isin(places - 1, places) | np.isin(places + 1, places)
    # A zero at the centre is its own mirror image. An even number of samples has a centre on
    # either side of the middle.
    index_sums = (n - 1,) if n % 2 else (n - 2, n - 1, n)
    is_mirrored = np.any([np.isin(total - places, places) for total in index_sums], axis=0)
    return np.isin(np.arange(n), places[is_in_run | is_mirrored])


def without_nulls(whole: np.ndarray, chosen: slice, notes: list[str]) -> np.ndarray:
    """A sweep's chosen samples, with NaN at unused subcarriers. It takes (channels, n).

    The pattern of the zeros is judged on the whole sweep, since a band of it has another centre.
    """
    y, is_zero = whole[:, chosen], (whole == 0).all(0)
    real_parts = whole.real[np.isfinite(whole)]
    # Coarsely rounded samples, or a real formula's, reach zero by themselves.
    other_zeros = (real_parts == 0).sum() - len(whole) * is_zero.sum()
    if other_zeros > COARSE * len(real_parts) or not np.nan_to_num(whole).imag.any():
        return y
    is_null = _in_a_pattern(is_zero)[chosen]
    if lone := (is_zero[chosen] & ~is_null).sum():
        notes.append(
            f"{lone} sample(s) are exactly zero, and were kept as measured. Make a sample NaN to "
            "leave it out."
        )
    if is_null.any():
        notes.append(
            f"{is_null.sum()} samples are exactly zero, and were taken for unused frequencies. "
            "--keep-padding keeps them."
        )
    return np.where(is_null, np.nan, y)


def joined_decays(y: np.ndarray) -> int:
    """How many decays of equal length stand end to end; 1 if it is just one signal."""
    power = _sizes(y) ** 2
    lengths = np.arange(16, len(y) // 2 + 1)
    for length in lengths[len(y) % lengths == 0]:
        parts = (power / (power.max() or 1)).reshape(-1, length)
        quarters = [part.mean(1) for part in np.array_split(parts, 4, 1)]
        tail = parts[:, -max(4, length // 16) :].mean(1)
        # Beats rise again before each peak, where a decay stays low up to its very end.
        falls = (quarters[0] > 4 * np.maximum(quarters[3], tail)) & (quarters[0] > quarters[1])
        restarts = quarters[0][1:] > 4 * np.maximum(quarters[3], tail)[:-1]
        ends_low = parts[:, -1] < quarters[0] / 2 + 9 * quarters[3]
        lasts = (parts > parts.max(1, keepdims=True) / 16).sum(1) >= 4
        if lasts.all() and falls.all() and restarts.all() and ends_low.all():
            return len(parts)
    return 1
