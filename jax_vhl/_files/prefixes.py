"""SI prefixes for display."""

import numpy as np

_PREFIXES = dict(zip(range(-5, 5), ("f", "p", "n", "µ", "m", "", "k", "M", "G", "T"), strict=True))


def si_prefix(values: np.ndarray) -> tuple[float, str]:
    """The factor and the prefix that bring the largest value into [1, 1000)."""
    largest = np.abs(values).max(initial=0)
    power = int(np.clip(np.floor(np.log10(largest) / 3), -5, 4)) if largest > 0 else 0
    return 1000.0**power, _PREFIXES[power]


def with_prefix(value: float, unit: str, digits: int = 10) -> str:
    """Such as 2.5GHz, in a form that the command's flags take back."""
    factor, prefix = si_prefix(np.array(value)) if unit else (1.0, "")
    if prefix not in ("kMGT" if unit == "Hz" else "mµnpf"):
        factor, prefix = 1.0, ""
    return f"{value / factor:.{digits}g}{prefix.replace('µ', 'u')}{unit}"
