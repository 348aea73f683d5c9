"""An NMRPipe file whose rows are decays, through nmrglue."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._core.extras import require
from ..limits import Refusal
from .decays import NOT_A_DECAY, Decays, Dimension

# The third number of a header, in either byte order. The format uses it to tell them apart.
_BYTE_ORDER_MARKS = tuple(np.array(2.345, order).tobytes() for order in ("<f4", ">f4"))


def is_nmrpipe(head: bytes) -> bool:
    """Whether a file that begins with these bytes is NMRPipe's."""
    return head[:4] == bytes(4) and head[8:12] in _BYTE_ORDER_MARKS


def _centre(axis: dict[str, Any], length: int) -> float:
    """The shift at frequency zero, in ppm.

    That is the carrier's, unless a region was extracted. Then only ORIG, the frequency of the
    spectrum's last point, says where the region lies.
    """
    if not (axis["X1"] or axis["XN"]):
        return float(axis["CAR"])
    point = axis["SW"] / length
    hertz = axis["ORIG"] + point * ((length - 1) // 2)
    is_moved = abs(hertz - axis["CAR"] * axis["OBS"]) > point
    return float(hertz / axis["OBS"] if is_moved else axis["CAR"])


def read_nmrpipe(path: Path) -> Decays:
    # From bytes, since nmrglue takes a name with a % in it for a series of files.
    header, rows = require("nmrglue", "nmr").pipe.read(path.read_bytes())
    if rows.ndim > 2:
        raise Refusal("It has three or more dimensions, and at most two are read.")
    # The rows run along F2, unless the data were transposed.
    dimension = int(header["FDDIMORDER1"]) or 2
    prefix = f"FDF{dimension}"
    axis = {key.removeprefix(prefix): header[key] for key in header if key.startswith(prefix)}
    if axis["FTFLAG"] or not np.iscomplexobj(rows):
        raise Refusal(NOT_A_DECAY)
    if dimension != 2 and axis["AQSIGN"]:
        raise Refusal(f"Its rows run along F{dimension}, whose signs have yet to be adjusted.")
    length = rows.shape[-1]
    if length != header["FDSIZE"]:
        raise EOFError(f"it declares {header['FDSIZE']:.0f} samples, and holds {length}.")

    direct = Dimension(axis["SW"], 1e6 * axis["OBS"], _centre(axis, length), axis["LABEL"])
    if dimension == 2:
        return Decays(np.atleast_2d(rows), None, direct, "NMRPipe")
    # An indirect dimension passes through no digital filter.
    note = f"The file is transposed, so its decays run along F{dimension}."
    return Decays(np.atleast_2d(rows), 0.0, direct, "NMRPipe", [note])
