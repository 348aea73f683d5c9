"""NIfTI-MRS, through nibabel. Coils become channels, and repeats are averaged."""

import gzip
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.extras import require
from ..contents import Contents, numbered
from ..limits import Refusal, check_entries, check_samples
from .failures import parsing
from .nmr_names import nucleus_name

_MRS_EXTENSION = 44
_SECONDS = {"sec": 1.0, "unknown": 1.0, "msec": 1e-3, "usec": 1e-6}
_DEFAULT_TAGS = ("DIM_COIL", "DIM_DYN", "DIM_INDIRECT_0")
_REPEATS = ("DIM_DYN", "DIM_MEAS")
# The shift at the carrier, where the file states none: water's, as the standard's tools take it.
_CENTRE_PPM = {"1H": 4.65, "2H": 4.8}
# Keys that only number or date the repeats.
_BOOKKEEPING = re.compile(r"index|number|count|stamp|acquisitiontime|conversiontime", re.IGNORECASE)
_MOST_HEADER_BYTES = 2**26
_HEADER_SIZES = {348: "Nifti1Image", 540: "Nifti2Image"}


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        return gzip.open(path) if file.read(2) == b"\x1f\x8b" else path.open("rb")


def _image_class(path: Path) -> str | None:
    try:
        with _open(path) as file:
            head = file.read(348)
    except (OSError, EOFError):
        return None
    sizes = (int.from_bytes(head[:4], order) for order in ("little", "big"))  # type: ignore[arg-type]
    is_marked = b"n+1" in head[344:] or b"n+2" in head[4:8]
    return next(
        (_HEADER_SIZES[size] for size in sizes if size in _HEADER_SIZES and is_marked), None
    )


def is_nifti(path: Path) -> bool:
    return _image_class(path) is not None


def _check_extension(path: Path) -> None:
    """nibabel would allocate whatever size the first extension declares."""
    with _open(path) as file:
        head = file.read(548)
    order: Any = "little" if int.from_bytes(head[:4], "little") in _HEADER_SIZES else "big"
    start = int.from_bytes(head[:4], order)
    size = int.from_bytes(head[start + 4 : start + 8], order)
    if any(head[start : start + 1]) and size > _MOST_HEADER_BYTES:
        raise Refusal(f"{path} declares a header of {size:,} bytes, over the limit.")


def _varies(values: Any) -> bool:
    """A setting along a dimension is a list, a start with an increment, or either as a Value."""
    if isinstance(values, dict):
        return _varies(values["Value"]) if "Value" in values else bool(values.get("increment"))
    return isinstance(values, list) and any(value != values[0] for value in values)


def read_nifti(path: Path) -> Contents:
    nibabel = require("nibabel", "nifti")
    with _open(path) as file:
        with parsing(path):
            _check_extension(path)
            image = getattr(nibabel, _image_class(path) or "").from_stream(file)
            extensions = [e for e in image.header.extensions if e.get_code() == _MRS_EXTENSION]
            meta = dict(json.loads(extensions[0].content.rstrip(b"\0 "))) if extensions else {}
        meta = {key: value for key, value in meta.items() if value not in (None, [None])}
        if not meta or image.get_data_dtype().kind != "c" or len(image.shape) < 4:
            raise ValueError(f"{path} is NIfTI but not NIfTI-MRS: it holds no complex decays.")
        if "SpectrometerFrequency" not in meta:
            raise ValueError(f"{path} gives no SpectrometerFrequency, which NIfTI-MRS requires.")
        check_entries(image.shape, str(path))
        check_samples(image.shape[3], str(path))
        if math.prod(image.shape[:3]) > 1:
            raise ValueError(
                f"{path} has {' x '.join(map(str, image.shape[:3]))} voxels, "
                f"each with lines of its "
                "own. Save one voxel, or read it with nibabel and use jax.vmap."
            )
        with parsing(path):
            y = np.asarray(image.dataobj, complex)[0, 0, 0]
            carrier = 1e6 * float(np.ravel(meta["SpectrometerFrequency"])[0])
            nucleus = str(np.ravel(meta.get("ResonantNucleus", ""))[0])
            centre = float(meta.get("SpecFreqChemShift", _CENTRE_PPM.get(nucleus, 0.0)))
            centre += float(meta.get("RxOffset", 0.0))

    notes = []
    for axis in range(1, y.ndim):
        tag, size = meta.get(f"dim_{axis + 4}", _DEFAULT_TAGS[axis - 1]), y.shape[axis]
        own = meta.get(f"dim_{axis + 4}_header")
        varying = (
            [k[:40] for k in own if _varies(own[k]) and not _BOOKKEEPING.search(k)]
            if isinstance(own, dict)
            else []
        )
        if tag in _REPEATS and size > 1 and varying:
            notes.append(
                f"{size} repeats differ in {', '.join(varying)}, so they are channels, and were "
                "not averaged."
            )
        elif tag in _REPEATS and size > 1:
            # The first samples hold the signal. Repeats of noise alone keep 1/size of their power.
            early = y[: max(len(y) // 16, 4)]
            kept = np.mean(np.abs(early.mean(axis)) ** 2) / (np.mean(np.abs(early) ** 2) or 1)
            y = y.mean(axis, keepdims=True)
            notes.append(f"{size} repeats ({tag}) were averaged as they are, with no alignment.")
            late = (
                np.mean(np.abs(y[-len(early) :]) ** 2) * size / (np.mean(np.abs(early) ** 2) or 1)
            )
            if kept < (1 - late) / 2:
                notes.append(
                    f"The repeats differ in phase, and cancel: their mean keeps {kept:.0%} of "
                    "their power. Align them first, as FSL-MRS does."
                )
        elif tag != "DIM_COIL" and size > 1:
            raise ValueError(
                f"{path} has {size} conditions along {str(tag)[:40]}, which can't be averaged. "
                "Combine or split them first, as mrs_tools does."
            )
    y = y.reshape(len(y), -1)
    dwell, unit = float(image.header["pixdim"][4]), image.header.get_xyzt_units()[1]
    if unit not in _SECONDS or not 0 < dwell < math.inf:
        raise ValueError(f"{path} gives a dwell time of {dwell} {unit}, which is not a time.")
    notes.append(f"Shifts are {centre:g} ppm at the carrier, and fall as the frequency rises.")
    settings = {"step": dwell * _SECONDS[unit], "carrier": -carrier, "centre": centre}
    names = numbered(y.shape[1]) if y.shape[1] > 1 else ()
    form = f"NIfTI-MRS, {nucleus[:8]} at {carrier / 1e6:.6g} MHz"
    return Contents(
        y if names else y[:, 0],
        notes=notes,
        form=form,
        channel_names=names,
        settings=settings,
        nucleus=nucleus_name(nucleus),
    )
