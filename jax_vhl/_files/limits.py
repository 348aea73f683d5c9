"""What we refuse to read or to solve, checked before anything large is allocated."""

import math
from pathlib import Path

from .._core.checks import Shape

GIB = 2**30
MAX_FILE_BYTES = 2 * GIB
MAX_TEXT_BYTES = GIB // 2
MAX_SAMPLES = 2**23
MAX_ARRAY_ENTRIES = 2**27
MAX_MEMORY_BYTES = 16 * GIB


def check_file(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file.")
    size = path.stat().st_size
    if not size:
        raise ValueError(f"{path} is empty.")
    if size > limit:
        raise ValueError(
            f"{path} is {size / GIB:.2f} GiB, over the limit of {limit / GIB:g} GiB for its "
            "format. Save only the part that you need, as .npy or .npz."
        )


def check_samples(n: int, what: str) -> None:
    if n > MAX_SAMPLES:
        raise ValueError(f"{what} has {n:,} samples, over the limit of {MAX_SAMPLES:,}.")


def check_entries(shape: Shape, what: str) -> None:
    if math.prod(shape) > MAX_ARRAY_ENTRIES:
        raise ValueError(
            f"{what} has shape {shape}, over the limit of {MAX_ARRAY_ENTRIES:,} entries."
        )


def estimated_memory(n: int, s: int, rank: int) -> int:
    """Bytes for the hungriest route, the lift, plus the direct fit's dense blocks."""
    return 16 * (n * (12 * rank * s + 2 * s * s + 20) + 40 * (rank * s) ** 2 + 8 * s * rank**3)


def check_memory(n: int, s: int, rank: int) -> None:
    needed = estimated_memory(n, s, rank)
    if needed > MAX_MEMORY_BYTES:
        raise ValueError(
            f"n = {n:,}, s = {s} and rank {rank} need about {needed / GIB:,.0f} GiB of memory, "
            f"over the limit of {MAX_MEMORY_BYTES // GIB} GiB. Use --band or --stride, a smaller "
            "basis, or a lower --rank or --max-rank."
        )
