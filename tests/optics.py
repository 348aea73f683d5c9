"""Spots that change with depth, drawn from their definitions."""

import numpy as np


def spot(kind, row, column, z, n):
    down, along = np.indices((n, n)) - np.array([row, column])[:, None, None]
    if kind == "astigmatic":
        first, second = (1.2 * np.hypot(1, (z + focus) / 450) for focus in (-250, 250))
        image = np.exp(-((down / first) ** 2) / 2 - (along / second) ** 2 / 2)
    else:
        lobe = 3.5 * np.exp(1j * z / 500 * (kind == "helix"))
        image = sum(
            np.exp(-(np.abs(along + 1j * down - side * lobe) ** 2) / 3.4) for side in (1, -1)
        )
    return image / image.sum()


def beads(kind, photons=2e4):
    """Four beads, in 21 planes 50 nm apart."""
    places = [(16.3, 17.6), (15.8, 48.1), (47.4, 15.2), (48.9, 47.5)]
    planes = [sum(spot(kind, *place, z, 64) for place in places) for z in range(-500, 501, 50)]
    return (np.random.default_rng(0).poisson(photons * np.array(planes) + 20) + 100).astype("u2")
