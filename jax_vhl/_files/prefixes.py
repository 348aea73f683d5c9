"""SI prefixes for display."""

import numpy as np

_PREFIXES = dict(zip(range(-5, 5), ("f", "p", "n", "µ", "m", "", "k", "M", "G", "T"), strict=True))


def si_prefix(values: np.ndarray) -> tuple[float, str]:
    """The factor and the prefix that bring the largest value into [1, 1000)."""
    largest = np.abs(values).max()
    power = int(np.clip(np.floor(np.log10(largest) / 3), -5, 4)) if largest > 0 else 0
    return 1000.0**power, _PREFIXES[power]
