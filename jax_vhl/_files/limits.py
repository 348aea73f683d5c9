"""What we refuse to read or to solve, checked before anything large is allocated."""

import math
from pathlib import Path

from .._core.scalars import Shape

GIB = 2**30
MAX_FILE_BYTES = 2 * GIB
MAX_TEXT_BYTES = GIB // 2
MAX_SAMPLES = 2**23
MAX_ARRAY_ENTRIES = 2**27
MAX_MEMORY_BYTES = 16 * GIB


class Refusal(ValueError):
    """Our own reason not to read a file, which a guard around a parser lets through."""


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


def head_of(path: Path) -> bytes:
    check_file(path)
    with path.open("rb") as file:
        return file.read(4096)


def check_samples(n: int, what: str) -> None:
    if n > MAX_SAMPLES:
        raise Refusal(f"{what} has {n:,} samples, over the limit of {MAX_SAMPLES:,}.")


def check_entries(shape: Shape, what: str) -> None:
    if math.prod(shape) > MAX_ARRAY_ENTRIES:
        raise Refusal(f"{what} has shape {shape}, over the limit of {MAX_ARRAY_ENTRIES:,} entries.")


def check_bytes(count: int, what: str) -> None:
    if count > MAX_FILE_BYTES:
        raise Refusal(
            f"{what} declares {count / GIB:.2f} GiB, over the limit of {MAX_FILE_BYTES // GIB} GiB."
        )


def estimated_memory(
    n: int, s: int, rank: int, dims: int = 1, shape_parameters: int = 0, channels: int = 1
) -> int:
    """Bytes for the hungriest route: the lift, or the direct fit's sums over all pairs of sources.

    `shape_parameters` counts a source's decay rates, or its family's parameters.
    """
    jets, atoms, side = 1 + dims + shape_parameters, rank * s, math.isqrt(n) + 1
    lift = n * (12 * atoms + 2 * s * s + 20 * s * channels)
    pairs = rank**2 * side * (4 + 4 * s * s) + 12 * (jets * atoms) ** 2 * channels
    return 16 * (lift + pairs + 4 * n * rank * (jets**2 * (shape_parameters > 0) + channels))


def check_memory(n: int, s: int, rank: int, *model: int, iterative: bool = False) -> None:
    """`model` is the rest of `estimated_memory`'s arguments."""
    needed = estimated_memory(n, s, rank, *model)
    if iterative:
        needed = 16 * (n * (rank + 30 * s * s) + 2 * rank**2)
    if needed > MAX_MEMORY_BYTES:
        raise ValueError(
            f"n = {n:,}, s = {s} and rank {rank} need about {needed // GIB:,} GiB of memory, "
            f"over the limit of {MAX_MEMORY_BYTES // GIB} GiB. Use fewer samples (--band or "
            "--stride), a smaller basis, or a lower --rank or --max-rank."
        )
