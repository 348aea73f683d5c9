"""Loads the C++ kernel, which `setup.py` builds once for each instruction set."""

import ctypes
import functools
import sys
from pathlib import Path

import jax

# With the bytes in a vector, the widest first.
INSTRUCTION_SETS = {"avx512": 64, "avx2": 32, "portable": 16}
FOLDER = Path(__file__).parent
ENTRIES = (
    *("solve", "comply", "differentiate"),  # binding.h
    *("subspace", "subspace_tangent", "subspace_cotangent"),  # binding.h
    *("direct_fit", "data_matrix", "psfs", "push_forward", "pull_back"),  # direct/binding.h
    *("cholesky", "substitute"),  # triangular.h
)
# Why each instruction set cannot be used, as far as has been tried.
_failures: dict[str, str] = {}


def _library(name: str) -> ctypes.CDLL:
    for path in sorted(FOLDER.glob(f"lib{name}.*so")):
        return ctypes.CDLL(str(path))
    raise FileNotFoundError("it was not built")


@functools.cache
def _load(name: str) -> dict[str, object]:
    """The entry points, or none. This leaves JAX's backend alone, so the caller may still fork."""
    try:
        if INSTRUCTION_SETS[name] > _library("portable").vhl_widest_vector_bytes():
            raise OSError(f"this CPU has no {name}")
        return {entry: getattr(_library(name), f"vhl_{entry}") for entry in ENTRIES}
    except FileNotFoundError as error:
        _failures[name] = str(error)
    except (OSError, AttributeError) as error:
        _failures[name] = f"it does not load ({error})"
    return {}


@functools.cache
def _register(name: str) -> None:
    try:
        jax.devices("cpu")  # Before the backend exists, a refusal would only surface later.
        for entry, handler in _load(name).items():
            capsule = jax.ffi.pycapsule(handler)
            jax.ffi.register_ffi_target(f"jax_vhl_{entry}_{name}", capsule, platform="cpu")
    except RuntimeError as error:
        _failures[name] = f"this jaxlib refuses it ({error})"


def is_usable(name: str) -> bool:
    """Whether it was built, this CPU runs it, and this jaxlib accepts it. It is then registered."""
    _register(name)
    return name not in _failures


def why_unusable() -> str:
    """The cause, and what to do about it."""
    if sys.platform == "win32":
        return "it does not build on Windows. It does under WSL."
    cause = _failures.get("portable", "it was not built")
    return f"{cause}. With a C++17 compiler at hand, install jax-vhl again."


def kernel() -> str | None:
    """The instruction set on which `gradient="fused"` runs: "avx512", "avx2" or "portable".

    None means that the kernel was not built, or does not load. Asking does not start JAX's
    backend, so it is safe before a fork. A jaxlib that refuses the kernel shows at the first solve.
    """
    return next((name for name in INSTRUCTION_SETS if _load(name) and name not in _failures), None)
