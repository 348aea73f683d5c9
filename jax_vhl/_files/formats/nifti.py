"""NIfTI-MRS, through nibabel. Coils become channels, and repeats are averaged."""

import gzip
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.extras import require
from ..contents import Contents, numbered
from ..limits import check_entries, check_samples
from .containers import parsing

_MRS_EXTENSION = 44
_SECONDS = {"sec": 1.0, "unknown": 1.0, "msec": 1e-3, "usec": 1e-6}
_DEFAULT_TAGS = ("DIM_COIL", "DIM_DYN", "DIM_INDIRECT_0")
_REPEATS = ("DIM_DYN", "DIM_MEAS")
# The shift at the carrier, where the file states none: water's, for protons in tissue.
_CENTRE_PPM = {"1H": 4.65, "2H": 4.65}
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


def read_nifti(path: Path) -> Contents:
    nibabel = require("nibabel", "nifti")
    with _open(path) as file:
        with parsing(path):
            image = getattr(nibabel, _image_class(path) or "").from_stream(file)
            extensions = [e for e in image.header.extensions if e.get_code() == _MRS_EXTENSION]
            meta = dict(json.loads(extensions[0].content.rstrip(b"\0 "))) if extensions else {}
        if not meta or image.get_data_dtype().kind != "c" or len(image.shape) < 4:
            raise ValueError(f"{path} is NIfTI but not NIfTI-MRS: it holds no complex decays.")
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
        if tag in _REPEATS and size > 1:
            y = y.mean(axis, keepdims=True)
            notes.append(f"{size} repeats ({tag}) were averaged as they are, with no alignment.")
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
        y if names else y[:, 0], notes=notes, form=form, channel_names=names, settings=settings
    )
