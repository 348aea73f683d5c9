"""Bases by name, such as legendre:3 or gaussian:3:0.2:1."""

import numpy as np

from .. import bases
from .._core.checks import Shape
from .limits import check_memory

USAGE = "constant, legendre:S, dpss:S[:HALF_WIDTH], gaussian:S:LOW:HIGH or decay:S:LOW:HIGH"
_NUMBERS = {"constant": (0,), "legendre": (1,), "dpss": (1, 2), "gaussian": (3,), "decay": (3,)}
_FAMILY_SIZE = 24


def is_named(spec: str) -> bool:
    return spec.split(":")[0].lower() in _NUMBERS


def named_basis(spec: str, shape: Shape) -> np.ndarray:
    kind, *fields = spec.lower().split(":")
    try:
        if len(fields) not in _NUMBERS[kind]:
            raise ValueError
        s, rest = int(fields[0]) if fields else 1, [float(field) for field in fields[1:]]
    except ValueError:
        raise ValueError(f"Cannot read the basis {spec!r}. Give a file, or {USAGE}.") from None
    check_memory(int(np.prod(shape)), s, 1)
    if kind == "constant":
        return bases.constant(shape)
    if kind == "legendre":
        return bases.legendre(shape, s)
    if kind == "dpss":
        return bases.dpss(shape, s, *rest)
    values = np.linspace(rest[0], rest[1], _FAMILY_SIZE)
    if kind == "gaussian":
        return bases.learn(bases.gaussian_family(shape, values), s)
    if len(shape) > 1:
        raise ValueError("The decay basis is for 1-D data. In 2-D, pass --damped.")
    return bases.learn(bases.decay_family(shape[0], values), s)
