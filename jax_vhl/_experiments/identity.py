"""What must stay the same in a solver for a sweep's file to be resumed."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

MOST_DEPTH = 12


def describe(solver: Any) -> str:
    """Its text, without memory addresses. Whether the kernel runs it makes no difference."""
    text = solver if isinstance(solver, str) else repr(solver)
    return re.sub(r" at 0x[0-9a-fA-F]+|,\s*gradient='fused'|\s+", "", text)


def _is_optimiser(value: Any) -> bool:
    return getattr(value, "_fields", None) == ("init", "update")


def _captured(function: Any) -> dict[str, Any]:
    code, cells = function.__code__, function.__closure__ or ()
    captured = dict(function.__kwdefaults__ or {})
    captured |= zip(
        code.co_varnames[: code.co_argcount][::-1],
        (function.__defaults__ or ())[::-1],
        strict=False,
    )
    for name, cell in zip(code.co_freevars, cells, strict=True):
        try:
            captured[name] = cell.cell_contents
        except ValueError:  # It is not yet assigned.
            continue
    return captured


def _walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    inner: dict[str, Any] = {}
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        yield (
            name,
            repr(array.item())
            if array.size == 1
            else hashlib.sha256(array.tobytes()).hexdigest()[:12],
        )
    elif value is None or isinstance(value, int | float | str | np.number):
        yield name, str(value)
    elif _is_optimiser(value):
        inner = {name: value.update}
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        # Plain settings are in its text already.
        inner = {
            k: v for k, v in fields.items() if depth or not isinstance(v, int | float | str | None)
        }
    elif isinstance(value, functools.partial):
        inner = {name: (value.func, *value.args), **value.keywords}
    elif hasattr(value, "__code__"):
        maker = value.__qualname__.partition(".")[0]
        if depth and maker not in ("chain", "with_extra_args_support"):
            yield "steps", maker
        inner = _captured(value)
        if not depth:  # A user's function may keep counters and lists, which are no settings.
            inner = {
                k: v
                for k, v in inner.items()
                if isinstance(v, float) or _is_optimiser(v) or dataclasses.is_dataclass(v)
            }
    elif isinstance(value, tuple | list):
        for item in value[:50] if depth < MOST_DEPTH else ():
            yield from _walk(name, item, depth + 1)
    for key, item in inner.items() if depth < MOST_DEPTH else ():
        yield from _walk(key, item, depth + 1)


def details(solver: Any) -> dict[str, str]:
    """The values that its text hides: an optimiser's steps and rates, and the entries of arrays."""
    found: dict[str, list[str]] = {}
    for name, value in () if isinstance(solver, str) else _walk("solver", solver, 0):
        found.setdefault(
            {"steps": "optimizer", "step_size": "step_size (learning rate)"}.get(name, name), []
        ).append(value)
    return {name: " ".join(values) for name, values in found.items()}
