"""Builds the optional C++ kernel. Everything else is in pyproject.toml."""

import importlib.util
import platform
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("jax_vhl/_kernel")
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
TARGETS = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    TARGETS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}


def libraries() -> list[Extension]:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None:
        return []
    headers = Path(jaxlib.origin).parent / "include"
    return [
        Extension(
            f"jax_vhl._kernel.lib{name}",
            [str(FOLDER / f"{name}.cc")],
            depends=sorted(map(str, FOLDER.rglob("*.h"))),
            extra_compile_args=[*FLAGS, *flags, "-isystem", str(headers)],
            language="c++",
            optional=True,  # With no compiler, the install still succeeds.
        )
        for name, flags in TARGETS.items()
    ]


setup(ext_modules=libraries(), options={"build_ext": {"parallel": len(TARGETS)}})
