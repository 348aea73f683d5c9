"""`save_result`: from an answer that Python callers hold to the record that is saved."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._core.results import outcome_of, outcomes_of, result_name
from .._sources.estimate import Estimate
from .measurement import NO_UNITS, Measurement, basis_array
from .saved import (
    ESTIMATE_VERSION,
    FORMAT_VERSION,
    PER_AXIS,
    PER_PARAMETER,
    VERSION_KEY,
    Record,
    check_output,
    write_lines,
    write_record,
)
from .saved_lines import lines_record

if TYPE_CHECKING:
    from .._applications.lines.find import Lines

_FIELDS = (
    *PER_AXIS[2:],
    *PER_PARAMETER,
    "d",
    "d_std",
    "h",
    "h_std",
    "psf",
    "X",
    "noise_std",
    "found",
    "trusted",
)
_AXIS_NAMES = {"frequency": "frequency_hz", "time": "time_s"}


def _estimate_record(estimate: Estimate, measurement: Measurement | None) -> Record:
    if np.ndim(estimate.residual):
        raise ValueError("This is a batch of estimates. Save them one at a time.")
    units = measurement or NO_UNITS
    record: Record = {
        VERSION_KEY: ESTIMATE_VERSION if estimate.tau.shape[1:] in ((), (2,)) else FORMAT_VERSION,
        "ok": bool(estimate.ok),
        "result": result_name(estimate.result),
        "residual": float(estimate.residual),
        "axis": units.axis,
        "start": units.start,
        "spacing": units.spacing,
        "rank": int(estimate.rank),
        "channels": len(estimate.d) * (np.ndim(estimate.d) - 1),
        "location": units.location(estimate.tau),
        "location_std": units.location_std(estimate.tau_std),
    }
    for name in (
        *_FIELDS,
        "unexplained",
        "missed",
        "missed_tau",
        "outliers",
        "background",
        "shared",
    ):
        if getattr(estimate, name) is not None:
            record[name] = np.asarray(getattr(estimate, name))
    if estimate.results is not None:
        record["results"] = np.asarray(result_name(estimate.results))
    if units.carrier:
        record |= {"carrier": units.carrier, "centre_ppm": units.centre_ppm}
        record["ppm"] = units.ppm(record["location"])
    if measurement is not None:
        B = basis_array(measurement)
        mask = np.ones(B.shape[:-1], bool) if measurement.mask is None else measurement.mask
        record |= {"y": np.where(mask, measurement.y, 0), "B": np.nan_to_num(B), "mask": mask}
        if measurement.positions is not None:
            # The shift that B holds is this reading's own, and `load` would add it again.
            least = measurement.location(0.0) / measurement.location_std(1.0)
            turns = (-least if measurement.axis == "time" else least) * measurement.positions
            record["B"] = record["B"] * np.exp(2j * np.pi * turns)[:, None]
            record |= {VERSION_KEY: FORMAT_VERSION, "positions": measurement.positions}
        if measurement.axis in _AXIS_NAMES:
            record[_AXIS_NAMES[measurement.axis]] = measurement.axis_values
    return record


def save_result(
    path: str | os.PathLike[str],
    estimate: "Estimate | Lines",
    measurement: Measurement | None = None,
) -> None:
    """Write an estimate or lines, whole or not at all, in the format that the path's ending names.

    With `measurement`, locations are physical, and the data are saved too, so that `load` can
    read the file. A CSV has a row for each channel and source, and leaves out whatever has a value
    for each sample.

    Args:
        path: the file to write. Its name must end in .npz, .mat, .json or .csv.
        estimate: what `recover` or `find_lines` returned, for one problem and not a batch.
        measurement: what `load` returned for the data, if they came from a file.
    """
    path = Path(path)
    check_output(path)
    if isinstance(estimate, Estimate):
        write_record(path, _estimate_record(estimate, measurement))
    else:
        outcome, of_lines = outcome_of(estimate.result), outcomes_of(estimate.results)
        write_lines(path, lines_record(estimate, outcome, of_lines, measurement))
