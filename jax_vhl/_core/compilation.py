"""A jit that compiles sooner when it is called outside every other."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

# Our programs are hundreds of small loops. XLA's older emitters compile them in half the time,
# into code that is as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}

_probe = jax.jit(lambda: False)


def is_staging() -> bool:
    """Whether an outer jit or loop is being traced, which concrete arguments do not reveal."""
    return isinstance(_probe(), jax.core.Tracer)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@functools.cache
def _options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: False, compiler_options=_CPU_OPTIONS)()
    except jax.errors.JaxRuntimeError:  # This jaxlib has no such option.
        return None
    return _CPU_OPTIONS


def program(*static_argnums: int) -> Callable[[F], F]:
    """Like `jax.jit`. Only an outermost program may carry options, and they affect it alone."""

    def decorate(function: F) -> F:
        nested = jax.jit(function, static_argnums=static_argnums)

        @functools.cache
        def outermost() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static_argnums, compiler_options=_options())

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (nested if is_traced(args) or is_staging() else outermost())(*args)

        return cast(F, call)

    return decorate
