"""Recognising a value that JAX is tracing, without importing JAX."""

import sys
from typing import Any


def unwrapped(value: Any) -> Any:
    """The array inside a wrapper that JAX would unwrap, such as a Flax variable; else the value."""
    if hasattr(type(value), "__jax_array__") and not is_traced(value):
        return value.__jax_array__()
    return value


def is_traced(value: Any) -> bool:
    """Whether the value is a JAX tracer, as an argument is under `jit`, `vmap` or `grad`."""
    jax = sys.modules.get("jax")  # If JAX has not been imported, there can be no tracer.
    return jax is not None and isinstance(value, jax.core.Tracer)
