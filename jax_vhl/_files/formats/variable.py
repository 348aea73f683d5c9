"""An array in a file, known by its header until it is read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.scalars import Shape


class Variable(NamedTuple):
    shape: Shape
    kind: str  # "number", "text", or what else it is
    read: Callable[[], np.ndarray]
