"""Loads the C++ kernel, which `setup.py` builds once for each instruction set."""

import ctypes
import functools
from pathlib import Path

import jax

# With the bytes in a vector, the widest first.
INSTRUCTION_SETS = {"avx512": 64, "avx2": 32, "portable": 16}
FOLDER = Path(__file__).parent


def _library(name: str) -> ctypes.CDLL:
    for path in sorted(FOLDER.glob(f"lib{name}.*so")):
        return ctypes.CDLL(str(path))
    raise OSError(f"The {name} kernel was not built.")


@functools.cache
def is_usable(name: str) -> bool:
    """Whether it was built, this CPU runs it, and this jaxlib accepts it. It is then registered."""
    try:
        if INSTRUCTION_SETS[name] > _library("portable").vhl_widest_vector_bytes():
            return False
        jax.devices("cpu")  # Before the backend exists, a refusal would only surface later.
        for entry in ("solve", "differentiate"):
            handler = jax.ffi.pycapsule(getattr(_library(name), f"vhl_{entry}"))
            jax.ffi.register_ffi_target(f"jax_vhl_{entry}_{name}", handler, platform="cpu")
    except (OSError, AttributeError, RuntimeError):
        return False
    return True


def kernel() -> str | None:
    """The instruction set on which `gradient="fused"` runs: "avx512", "avx2" or "portable".

    None means that the kernel was not built, or does not load.
    """
    return next(filter(is_usable, INSTRUCTION_SETS), None)
