"""From the text of a flag to its value. These are the `type` functions of the parser."""

import argparse
import math
import re
from pathlib import Path

# The nanometres in each unit of length.
NANOMETRES = {"nm": 1.0, "um": 1e3, "µm": 1e3, "μm": 1e3, "mm": 1e6}


def rank(text: str) -> int | None:
    """A number of sources, or None for "auto"."""
    if text.lower() == "auto":
        return None
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(
            f"must be a whole number of at least 1, or auto, not {text!r}"
        )
    return int(text)


def number_or_file(text: str) -> float | Path:
    """A number, or else the path of a file."""
    try:
        return float(text)
    except ValueError:
        return Path(text)


def decibels(text: str) -> float:
    """A level such as "40dB" or "40"."""
    try:
        return float(text.lower().removesuffix("db"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be decibels, such as 40dB, not {text!r}") from None


def span(text: str) -> tuple[str | None, str | None]:
    """The two edges of "LOW:HIGH", with their units. An edge that is left out is None."""
    low, colon, high = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError("must be LOW:HIGH, such as 1GHz:5GHz, :5GHz or 5us:")
    return low or None, high or None


def protons(text: str) -> tuple[str, float]:
    """The place and the number of protons in "SHIFT=COUNT"."""
    place, _, number = text.partition("=")
    try:
        count = float(number)
    except ValueError:
        count = math.nan
    if not place or not 0 < count < math.inf:
        raise argparse.ArgumentTypeError(f"must be SHIFT=COUNT, such as 2.29ppm=3, not {text!r}")
    return place, count


def reference(text: str) -> tuple[float, float]:
    """The two shifts of "SEEN=TRUE", in ppm."""
    try:
        seen, true = (float(word.strip().removesuffix("ppm")) for word in text.lower().split("="))
    except ValueError:
        seen = true = math.nan
    if not math.isfinite(seen - true):
        raise argparse.ArgumentTypeError(
            f"must be two shifts in ppm, such as 7.28ppm=7.26, not {text!r}"
        )
    return seen, true


def length(text: str) -> float:
    """A positive length with its unit, in nanometres."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(\S+)", text.strip())
    if not match or match[2] not in NANOMETRES or not float(match[1]):
        raise argparse.ArgumentTypeError(f"must be a length such as 160nm or 0.16um, not {text!r}")
    return float(match[1]) * NANOMETRES[match[2]]


def channel(text: str) -> int | str:
    """A channel's number, or "all"."""
    return text if text == "all" else int(text)


def grid_size(text: str) -> tuple[int, ...]:
    """The shape of a grid, such as "64" or "13x17"."""
    try:
        return tuple(map(int, text.lower().split("x")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like 64 or 13x17, not {text!r}") from None
