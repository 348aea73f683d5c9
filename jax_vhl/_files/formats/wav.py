"""WAV, through SciPy. Whole numbers are scaled so that full scale is 1."""

import warnings
from pathlib import Path

import numpy as np

from ..contents import Contents, numbered
from ..limits import check_samples
from .containers import parsing


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def read_wav(path: Path) -> Contents:
    from scipy.io import wavfile

    with parsing(path), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rate, samples = wavfile.read(path)
        step = 1 / rate
    check_samples(len(samples), str(path))
    y = samples.astype(float)
    if samples.dtype.kind in "iu":
        limits = np.iinfo(samples.dtype)
        half = (int(limits.max) - int(limits.min) + 1) / 2
        y = (y - limits.min) / half - 1
    notes = [
        "The file ends before its header says." for each in caught if "EOF" in str(each.message)
    ]
    names = numbered(y.shape[1]) if y.ndim == 2 else ()
    return Contents(y, notes=notes, form="WAV", channel_names=names, settings={"step": step})
