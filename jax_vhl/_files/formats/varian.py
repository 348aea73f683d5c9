"""A Varian or Agilent experiment's folder, through nmrglue."""

from pathlib import Path

import numpy as np

from ..._core.extras import require
from ..limits import Refusal, check_file
from .decays import NO_REFERENCE, Decays, Dimension

VARIAN_FILES = ("procpar", "fid")


def read_varian(folder: Path) -> Decays:
    for name in VARIAN_FILES:
        check_file(folder / name)
    header, rows = require("nmrglue", "nmr").varian.read(str(folder), as_2d=True)
    arrays = {name: entry["values"] for name, entry in header["procpar"].items()}
    values = {name: array[0] for name, array in arrays.items() if array}
    if missing := [name for name in ("sw", "sfrq") if name not in values]:
        raise Refusal(f"Its procpar does not give {' or '.join(missing)}.")

    width = float(values["sw"])
    megahertz = float(values.get("reffrq", 0)) or float(values["sfrq"])
    # The reference line lies rfl Hz from the spectrum's right edge, and rfp Hz from 0 ppm.
    right_edge = float(values.get("rfp", 0)) - float(values.get("rfl", width / 2))
    centre = (right_edge + width / 2) / megahertz
    arrayed = values.get("array", "")
    return Decays(
        np.atleast_2d(rows).conj(),
        # The console removes its filter's delay, though the first samples may still be low.
        0.0,
        Dimension(width, 1e6 * megahertz, centre, values.get("tn", "")),
        "Varian",
        [] if "rfl" in values else [NO_REFERENCE],
        values.get("solvent", ""),
        [f"{arrayed}={value}" for value in arrays.get(arrayed, ())],
    )
