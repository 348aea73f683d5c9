"""What must stay the same in a solver or a trial for its file to be resumed."""

import dataclasses
import functools
import hashlib
import os
import re
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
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


def function_name(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def _instructions(code: types.CodeType) -> Iterator[str]:
    """What the code does, without its comments, its place in a file or its variables' names."""
    yield from (code.co_code.hex(), *code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
        else:
            is_unordered = isinstance(constant, frozenset)
            yield repr(sorted(map(repr, constant)) if is_unordered else constant)


def _reached(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """The text of a value, and of the code and the values that it reads."""
    if value is None or isinstance(value, int | float | complex | str | np.number):
        yield repr(value)
        return
    if id(value) in seen:
        return
    seen[id(value)] = value  # It is kept alive, so that no other value takes its id.
    inner: list[Any] = []
    if isinstance(value, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield from details(jax.random.key_data(value) if is_key else value).values()
    elif isinstance(value, functools.partial):
        inner = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        inner = [value.__func__, value.__self__]
    elif isinstance(value, types.FunctionType):
        inner = list(_captured(value).values())
        if not _is_library(value.__code__.co_filename):
            words = list(_instructions(value.__code__))
            yield from words
            inner += [value.__globals__[word] for word in words if word in value.__globals__]
    elif isinstance(value, tuple):
        inner = list(value)
    elif isinstance(value, list | dict):
        # A function may keep its counters and logs in these, and they are no settings.
        items = value.values() if isinstance(value, dict) else value
        inner = [item for item in items if callable(item) or isinstance(item, float)]
    elif hasattr(value, "__wrapped__"):  # such as a jitted function
        inner = [value.__wrapped__]
    elif not isinstance(value, type | types.ModuleType):
        yield type(value).__name__
        if callable(value) or dataclasses.is_dataclass(value):
            inner = [vars(type(value)).get("__call__"), *getattr(value, "__dict__", {}).values()]
    for item in inner:
        yield from _reached(item, seen)


def _is_library(filename: str) -> bool:
    ours = str(Path(__file__).parents[1])
    return filename.startswith((ours + os.sep, sysconfig.get_path("stdlib"))) or (
        "site-packages" in filename
    )


def code_digest(*values: Any) -> str:
    """A hash of functions' code, and of the globals and captured values that they read.

    It changes with most edits, and also with the version of Python. It does not follow a function
    into an installed library, nor into a module that it reaches as `module.name`.
    """
    text = "\n".join(_reached(values, {}))
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
