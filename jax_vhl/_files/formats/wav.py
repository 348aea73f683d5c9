"""WAV, through SciPy. Whole numbers are scaled so that full scale is 1."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np

from ..contents import Contents, numbered
from ..limits import Refusal, check_entries, check_samples
from .failures import parsing


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


# What recorders write as the size of data that they have not finished.
_UNKNOWN_SIZES = (0, 0x7FFFFFFF, 0xFFFFFFFF)


def _mended(path: Path, notes: list[str]) -> bytes:
    """The file with only its format and its data, under sizes that are true."""
    with path.open("rb") as file:
        mark, form, long_size = file.read(12)[:4], b"", 0
        order = ">" if mark == b"RIFX" else "<"
        while True:
            name, size = struct.unpack(f"{order}4sI", file.read(8))
            first = file.tell()
            if name == b"data":
                break
            body = file.read(min(size, 64))
            form = body if name == b"fmt " else form
            long_size = struct.unpack("<8xQ", body[:16])[0] if name == b"ds64" else long_size
            file.seek(first + size + size % 2)
        channels, block = struct.unpack(f"{order}2xH8xH", form[:14])
        if not block:
            raise Refusal(f"{path} is damaged: its header gives a sample no bytes.")
        there = path.stat().st_size - first
        if long_size and size == 0xFFFFFFFF:
            size = long_size
        elif size in _UNKNOWN_SIZES:
            notes.append("The header was never finished, so all that follows it was read.")
            size = there
        check_samples(size // block, f"By its header, {path}")
        check_entries((size // block, channels), f"By its header, {path}")
        notes += ["The file ends before its header says."] * (size > there)
        data = file.read(min(size, there) // block * block)
    if not data:
        raise Refusal(f"{path} holds no samples.")

    def chunk(name: bytes, content: bytes) -> bytes:
        return name + struct.pack(f"{order}I", len(content)) + content + bytes(len(content) % 2)

    return chunk(
        b"RIFF" if order == "<" else mark, b"WAVE" + chunk(b"fmt ", form) + chunk(b"data", data)
    )


def read_wav(path: Path) -> Contents:
    from scipy.io import wavfile

    notes: list[str] = []
    with parsing(path), warnings.catch_warnings(action="ignore"):
        rate, samples = wavfile.read(io.BytesIO(_mended(path, notes)))
    if not rate:
        raise Refusal(f"{path} is damaged: its header gives a sample rate of 0.")
    step = 1 / rate
    y = samples.astype(float)
    if samples.dtype.kind in "iu":
        limits = np.iinfo(samples.dtype)
        half = (int(limits.max) - int(limits.min) + 1) / 2
        y = (y - limits.min) / half - 1
    names = numbered(y.shape[1]) if y.ndim == 2 else ()
    return Contents(y, notes=notes, form="WAV", channel_names=names, settings={"step": step})
