"""Runs a peer for microscopy.py, in the peers' own environment: METHOD FRAMES.npy THRESHOLD...

For each threshold it prints the seconds a frame, compilation apart, and each frame's spots.
"""

import json
import sys
import time

import numpy as np


def picasso(frames: np.ndarray, threshold: float) -> list[np.ndarray]:
    """Maximum likelihood in boxes of 7 pixels, on its own threads."""
    from picasso import localize

    frames = frames.view(np.memmap)  # as its own loader gives a raw movie
    camera = {"Baseline": 0, "Sensitivity": 1, "Gain": 1, "Qe": 1, "Pixelsize": 100}
    found = localize.identify(frames, threshold, 7)
    found = found[0] if isinstance(found, tuple) else found
    spots = localize.fit(
        frames, camera_info=camera, identifications=found, box=7, fitting_method="gaussmle"
    )[0]
    return [spots[spots["frame"] == k][["y", "x"]].to_numpy() for k in range(len(frames))]


def daostorm(frames: np.ndarray, threshold: float) -> list[np.ndarray]:
    """It is told the width."""
    from sdt.loc import daostorm_3d

    found = (daostorm_3d.locate(frame, 1.3, "2dfixed", threshold) for frame in frames)
    return [spots[["y", "x"]].to_numpy() for spots in found]


if __name__ == "__main__":
    method = {"Picasso": picasso, "3D-DAOSTORM": daostorm}[sys.argv[1]]
    stack, runs = np.load(sys.argv[2]), []
    timed = np.tile(stack, (20 if method is picasso else 1, 1, 1))  # Its threads need a long stack.
    method(stack[:1], float(sys.argv[3]))
    for level in map(float, sys.argv[3:]):
        began = time.perf_counter()
        places = method(timed, level)[: len(stack)]
        each = (time.perf_counter() - began) / len(timed)
        runs.append([each, [np.nan_to_num(rows).tolist() for rows in places]])
    print(json.dumps(runs))
