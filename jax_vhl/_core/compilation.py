"""A jit that compiles sooner when it is called outside every other."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

from .tracers import is_traced as is_traced

F = TypeVar("F", bound=Callable[..., Any])

# Our programs are hundreds of small loops. XLA's older emitters compile them in half the time,
# into code that is as fast.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# Those emitters turn a scatter into a slow loop. Such programs also have many tiny products, for
# which a library or a second thread costs more than it saves.
_SCATTERING_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# Up to this many entries in an argument, waking a second thread costs more than it saves.
_SMALL = 2**14

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the call is inside jit, vmap, grad or a loop, even with concrete arguments."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def own_promotion(function: F) -> F:
    """Run under JAX's default promotion rules, which our arithmetic is written for.

    The caller's stricter rules are back in force on return. Outputs have definite dtypes.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return cast(F, call)


def as_now(function: F) -> F:
    """For a function that is traced later: under the precision and the mesh that hold now."""
    is_double = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    mesh = jax.sharding.get_abstract_mesh()

    def call(*args: Any) -> Any:
        with jax.enable_x64(is_double), jax.sharding.use_abstract_mesh(mesh):
            return function(*args)

    return cast(F, own_promotion(call))


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: False, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(small: bool, scatters: bool, glue: bool) -> dict[str, Any] | None:
    """Those that this jaxlib has."""
    if jax.default_backend() != "cpu":
        return None
    options = (_SCATTERING_OPTIONS if scatters else _CPU_OPTIONS) | (
        {"xla_cpu_multi_thread_eigen": False} if small else {}
    )
    options |= {"xla_backend_optimization_level": 1} if glue else {}
    return {name: value for name, value in options.items() if _is_known(name, value)}


def program(*static: int, scatters: bool = False, glue: bool = False) -> Callable[[F], F]:
    """Like `jax.jit`. Only an outermost program may carry options, and they affect it alone.

    A `glue` program does little work of its own, so it is optimised less and compiles sooner.
    """

    def decorate(function: F) -> F:
        nested = jax.jit(function, static_argnums=static)

        @functools.cache
        def outermost(small: bool) -> Callable[..., Any]:
            return jax.jit(
                function, static_argnums=static, compiler_options=_options(small, scatters, glue)
            )

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if is_tracing():
                return nested(*args)
            leaves = jax.tree.leaves(args)
            return outermost(all(getattr(leaf, "size", 1) <= _SMALL for leaf in leaves))(*args)

        return cast(F, own_promotion(call))

    return decorate
