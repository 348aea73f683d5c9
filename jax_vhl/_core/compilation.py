"""A jit that compiles sooner when it is called outside every other."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

# Our programs are hundreds of small loops. XLA's older emitters compile them in half the time,
# into code that is as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# Up to this many entries in an argument, waking a second thread costs more than it saves.
_SMALL = 2**14

_probe = jax.jit(lambda: False)


def is_staging() -> bool:
    """Whether an outer jit or loop is being traced, which concrete arguments do not reveal."""
    return isinstance(_probe(), jax.core.Tracer)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@functools.cache
def _options(small: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    options = _CPU_OPTIONS | ({"xla_cpu_multi_thread_eigen": False} if small else {})
    try:
        jax.jit(lambda: False, compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # This jaxlib lacks one of them.
        return None
    return options


def program(*static: int) -> Callable[[F], F]:
    """Like `jax.jit`. Only an outermost program may carry options, and they affect it alone."""

    def decorate(function: F) -> F:
        nested = jax.jit(function, static_argnums=static)

        @functools.cache
        def outermost(small: bool) -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=_options(small))

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            leaves = jax.tree.leaves(args)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or is_staging():
                return nested(*args)
            return outermost(all(getattr(leaf, "size", 1) <= _SMALL for leaf in leaves))(*args)

        return cast(F, call)

    return decorate
