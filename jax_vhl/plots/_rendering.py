"""The super-resolved image of a stack, built up frame by frame in bounded memory."""

import math
from typing import Any

import numpy as np

# The pixels along the image's longer side, roughly. Chosen by judgement.
SIDE = 2048
# The most pixels of the image along the side of one of the camera's. Chosen by judgement.
MOST_ZOOM = 16


class Rendering:
    def __init__(
        self, shape: tuple[int, ...], pixel_size: float | None, depths: Any = None
    ) -> None:
        """`depths` is the range of z in nm, if the spots have one."""
        self.shape, self.pixel_size, self.depths = shape, pixel_size, depths
        self.zoom = int(np.clip(SIDE // max(shape), 1, MOST_ZOOM))
        self.sums = np.zeros((2, *(self.zoom * n for n in shape)), np.float32)
        self.count, self.total_error = 0, 0.0

    def add(self, position: np.ndarray, error: np.ndarray, z: np.ndarray) -> None:
        cells = np.clip(self.zoom * (position + 0.5), 0, np.array(self.sums.shape[1:]) - 1)
        for sums, values in zip(self.sums, (np.ones_like(z), z), strict=True):
            np.add.at(sums, tuple(cells.astype(int).T), values)
        self.count += len(z)
        self.total_error += np.minimum(error.mean(1), 0.5).sum()

    def draw(self, figure: Any) -> None:
        """Each spot is blurred by the mean of the standard errors."""
        from matplotlib import cm, colormaps, colors
        from scipy.ndimage import gaussian_filter

        blur = max(self.zoom * self.total_error / max(self.count, 1), 0.0012 * max(self.sums.shape))
        density, weighted = gaussian_filter(self.sums, (0, blur, blur))
        top = np.quantile(density[density > 0], 0.995) if self.count else 1
        brightness, ax = np.minimum(density / top, 1) ** 0.6, figure.subplots()
        if self.depths is None:
            image = colormaps["hot"](brightness)
        else:
            scale = cm.ScalarMappable(colors.Normalize(*self.depths), "turbo")
            image = scale.to_rgba(weighted / (density + 1e-30))[..., :3] * brightness[..., None]
            figure.colorbar(scale, ax=ax, label="z (nm)", shrink=0.6)
        (rows, columns), size = self.shape, self.pixel_size or 1
        ax.imshow(image, extent=(0, columns, rows, 0))
        ax.set(xticks=[], yticks=[], title=f"{self.count:,} spots")
        decade = 10 ** math.floor(math.log10(columns * size / 4))
        length = max(k * decade for k in (1, 2, 5) if k * decade <= columns * size / 4)
        label = f"{length / 1e3:g} µm" if length >= 1e3 else f"{length:g} nm"
        ends = 0.95 * columns - np.array([length / size, 0])
        ax.plot(ends, [0.95 * rows] * 2, "w", linewidth=4, solid_capstyle="butt")
        ax.text(
            ends.mean(),
            0.935 * rows,
            label if self.pixel_size else f"{length:g} px",
            color="w",
            ha="center",
        )
