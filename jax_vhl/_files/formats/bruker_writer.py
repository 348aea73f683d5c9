"""Writing a Bruker experiment: one that was filled in, or a simulated one."""

import json
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import check_folder_writable
from .bruker import BLOCK_BYTES, QUADRATURE, Experiment, folder_of, is_bruker

# What the filled experiment replaces, and the spectra that were processed from it.
LEFT_OUT = (
    "ser",
    "nuslist",
    "ser.*",
    "[12][ri]",
    "2[ri][ri]",
    "dsp",
    "dsp.hdr",
    "dsp_low",
    "thumb.png",
)
ABOUT = "jax_vhl_completion.json"


def check_new_folder(folder: Path, source: Path) -> None:
    """Refuse, before the work, a folder that `write_experiment` could not write."""
    if not is_bruker(source):
        raise ValueError("Only a Bruker experiment can be written as one. End --out in .npz.")
    target = Path(os.path.realpath(folder))
    with folder_of(source) as own:
        if target.is_relative_to(own.resolve()):
            raise ValueError(f"{folder} lies in the input, which is never changed. Choose another.")
    if os.path.lexists(target) and (not target.is_dir() or any(target.iterdir())):
        raise ValueError(f"{folder} exists, and is never overwritten. Choose a new name.")
    check_folder_writable(target if target.is_dir() else target.parent, folder)


def _move_into(new: Path, folder: Path) -> None:
    """Move an experiment into a folder that exists, and that may be a mount point or in use.

    The decays go last, so that the folder is not an experiment until it is whole.
    """
    entries = sorted(new.iterdir(), key=lambda entry: entry.name == "ser")
    for entry in entries:
        if os.path.lexists(folder / entry.name):
            raise FileExistsError(f"{folder / entry.name} exists, and is never overwritten.")
    for entry in entries:
        entry.replace(folder / entry.name)


def _set(path: Path, **values: Any) -> None:
    """Change those of the parameters that the file has, and no other byte."""
    if path.is_file():
        text = path.read_bytes()
        for name, value in values.items():
            text = re.sub(
                rb"(?m)^(##\$%b=)[^\r\n]*" % name.encode(), rb"\1 %b" % str(value).encode(), text
            )
        path.write_bytes(text)


def _write_decays(path: Path, decays: np.ndarray, points: int, dtype: np.dtype) -> None:
    values = np.ascontiguousarray(decays.reshape(-1, decays.shape[-1]), complex).view(float)
    stored = points + -points % (BLOCK_BYTES // dtype.itemsize)
    values = np.pad(values, ((0, 0), (0, stored - values.shape[1])))
    if dtype.kind != "f":
        values = np.round(values)
    path.write_bytes(values.astype(dtype).tobytes())


def write_experiment(
    folder: Path, source: Path, experiment: Experiment, decays: np.ndarray, about: dict[str, Any]
) -> None:
    """Write a copy of `source` with all these decays, into a new folder or an empty one."""
    folder = folder.resolve()
    exists = folder.is_dir()
    acquired = experiment.acquired or {}
    stored = decays / 2.0 ** acquired.get("NC", 0)
    is_float = acquired.get("DTYPA") == 2 or np.abs([stored.real, stored.imag]).max() >= 2**31 - 1
    dtype = np.dtype(("<", ">")[acquired.get("BYTORDA") == 1] + ("f8" if is_float else "i4"))
    rows = decays.size // decays.shape[-1]
    with (
        folder_of(source) as own,
        tempfile.TemporaryDirectory(
            ".partial", ".", folder if exists else folder.parent
        ) as scratch,
    ):
        new = Path(scratch) / "new"
        # File by file, since an archive's folders are often read-only.
        for file in filter(Path.is_file, own.rglob("*")):
            if not any(map(file.match, LEFT_OUT)):
                (copy := new / file.relative_to(own)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
        _write_decays(new / "ser", decays if is_float else stored, int(acquired["TD"]), dtype)
        widened = {"DTYPA": 2, "NC": 0} if is_float and acquired.get("DTYPA") != 2 else {}
        for name in ("acqu", "acqus"):
            _set(new / name, FnTYPE=0, NusAMOUNT=100, **widened)
        for name in ("acqu2", "acqu2s"):
            _set(new / name, TD=rows, NusTD=rows)
        for file in new.glob("pdata/*/proc2*"):
            _set(file, TDeff=0)
        (new / ABOUT).write_text(json.dumps(about))
        if exists:
            _move_into(new, folder)
        else:
            new.replace(folder)


def write_simulated(
    folder: Path, decays: np.ndarray, quadrature: str = "", schedule: np.ndarray | None = None
) -> None:
    """Protons from 0 to 10 ppm at 400 MHz; in 2-D, an increment a row, carbons from 0 to 160."""

    def parameters(name: str, megahertz: float, ppm: float, **values: Any) -> None:
        carrier, width = megahertz * (1 + ppm / 2e6), megahertz * ppm
        values |= {
            "BF1": megahertz,
            "SFO1": carrier,
            "O1": width / 2,
            "SW_h": width,
            "SW": width / carrier,
        }
        lines = [f"##${key}= {value}" for key, value in sorted(values.items())]
        (folder / name).write_text(
            "\n".join(["##TITLE= Simulated", "##JCAMPDX= 5.0", *lines, "##END=", ""])
        )

    folder.mkdir(parents=True)
    points, is_plane = 2 * decays.shape[-1], schedule is not None
    receiver = {
        "AQ_mod": 3,
        "DIGMOD": 0,
        "GRPDLY": 0,
        "DECIM": 1,
        "DSPFVS": 20,
        "FnTYPE": 2 * is_plane,
    }
    parameters("acqus", 400.0, 10, TD=points, NUC1="<1H>", BYTORDA=0, DTYPA=0, NC=0, **receiver)
    if schedule is not None:
        whole, decays = decays.size // decays.shape[-1], decays[schedule]
        rows, mode = decays.size // decays.shape[-1], QUADRATURE.index(quadrature)
        parameters("acqu2s", 100.6, 160, TD=rows, NusTD=whole, NUC1="<13C>", FnMODE=mode)
        np.savetxt(folder / "nuslist", schedule, "%d")
    _write_decays(folder / ("ser" if is_plane else "fid"), decays, points, np.dtype("<i4"))
