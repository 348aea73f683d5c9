"""Small Bruker experiments, written from the format's description."""

import numpy as np
import reference as ref

SCHEDULE = [0, 1, 2, 4, 5, 8, 10, 13, 17, 18, 22, 27, 31, 36, 42, 47]
MODES = ["", "QF", "QSEQ", "TPPI", "States", "States-TPPI", "echo-antiecho"]


def decays(mode):
    """48 increments, at 400 MHz with the carrier at 5 ppm. The higher peak is at (6, 5.6) ppm."""
    t1, t2, rows = np.arange(48)[:, None] / 2000, (np.arange(128) - 4.5) / 4000, 0
    for size, direct, indirect in [(1, 400, 240), (0.5j, -900, -610)]:
        phase, line = (
            2 * np.pi * indirect * t1,
            size * np.exp((2j * np.pi * direct - 90) * t2 - 50 * t1),
        )
        parts = {
            "QF": [np.exp(-1j * phase)],
            "echo-antiecho": [np.exp(-1j * phase), np.exp(1j * phase)],
        }
        signs = (-1) ** np.arange(48)[:, None] if mode == "States-TPPI" else 1
        each = parts.get(mode, [signs * np.cos(phase), signs * np.sin(phase)])
        rows = rows + np.stack([part * line * (t2 >= 0) for part in each], 1).reshape(-1, 128)
    return 1e5 * rows + 100 * ref.complex_normal(np.random.default_rng(0), *rows.shape)


def write_bruker(folder, rows, mode=None, schedule=None):
    def parameters(name, **values):
        values |= {"BF1": 400.0, "SFO1": 400.002, "O1": 2000, "NUC1": "<1H>"}
        lines = [f"##${key}= {value}" for key, value in values.items()]
        (folder / name).write_text("\n".join(["##TITLE= Parameter file", *lines, "##END="]))

    folder.mkdir(parents=True)
    parameters("acqus", TD=256, AQ_mod=3, SW_h=4000, GRPDLY=4.5, BYTORDA=0, DTYPA=0, NC=-2)
    whole = len(rows)
    if schedule is not None:
        rows = rows.reshape(48, -1, 128)[schedule].reshape(-1, 128)
        np.savetxt(folder / "nuslist", schedule, "%d")
    if mode:
        parameters("acqu2s", TD=len(rows), NusTD=whole, SW=2000 / 400.002, FnMODE=MODES.index(mode))
    np.round(4 * rows).view(float).astype("<i4").tofile(folder / ("ser" if mode else "fid"))
