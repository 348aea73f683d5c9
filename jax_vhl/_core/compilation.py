"""`jit` with compiler options that suit our programs, and the settings that we trace under."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

from .tracers import is_traced as is_traced

F = TypeVar("F", bound=Callable[..., Any])

# XLA's options on a CPU. All are tuned: benchmarks/direct.py (compilation) measures the time to
# compile with them, and benchmarks/speed.py (sizes) the time to run.
#
# Our programs are hundreds of small loops. XLA's older emitters compile them in half the time,
# into code that is as fast.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# The older emitters turn a scatter into a slow loop, so a program that scatters takes these
# options instead. It also has many tiny products, for which a call to a library or a second thread
# costs more than it saves.
_SCATTERING_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# A program of hundreds of small loops over windows of an image takes these as well. They
# leave its speed as it is, and more than halve the work of compiling it: LLVM optimises less, and
# in one module, and a sum is not rewritten as a tree of several. Tuned; judged by
# benchmarks/startup.py (spots) and benchmarks/microscopy.py (stacks).
_WINDOWED_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
# A program runs on one thread if no argument has more entries than this, since waking a second
# would cost more than it saves. Tuned; judged by benchmarks/speed.py (sizes).
_MOST_ENTRIES_FOR_ONE_THREAD = 2**14

# JAX's state outside every transformation, which holds even if this module is imported inside one.
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the call is inside jit, vmap, grad or a loop, even with concrete arguments."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def own_promotion(function: F) -> F:
    """Decorate a function to run under JAX's default rules for promoting dtypes and ranks.

    Our arithmetic is written for those rules, and a caller may have turned on stricter ones. The
    caller's rules are back in force on return.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return cast(F, call)


def as_now(function: F) -> F:
    """Bind a function to the precision and the mesh that are in force now.

    This is for a function that JAX will trace later, such as in a lowering rule, when the caller's
    `with` blocks may have ended.
    """
    is_double = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    mesh = jax.sharding.get_abstract_mesh()

    def call(*args: Any) -> Any:
        with jax.enable_x64(is_double), jax.sharding.use_abstract_mesh(mesh):
            return function(*args)

    return cast(F, own_promotion(call))


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this jaxlib accepts a compiler option, found by compiling a trivial program."""
    try:
        jax.jit(lambda: False, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compiler_options(
    is_small: bool, scatters: bool, glue: bool, windowed: bool
) -> dict[str, Any] | None:
    """The options for one program, leaving out any that this jaxlib does not have."""
    if jax.default_backend() != "cpu":
        return None
    options = dict(_SCATTERING_OPTIONS if scatters else _CPU_OPTIONS)
    if windowed:
        options |= _WINDOWED_OPTIONS
    if is_small:
        options["xla_cpu_multi_thread_eigen"] = False
    if glue:
        options["xla_backend_optimization_level"] = 1
    return {name: value for name, value in options.items() if _is_known(name, value)}


def program(
    *static: int, scatters: bool = False, glue: bool = False, windowed: bool = False
) -> Callable[[F], F]:
    """A decorator like `jax.jit`, which adds our compiler options to an outermost call.

    JAX allows options only on a call that is outside every transformation. Inside one, this is a
    plain `jit`. The decorated function takes positional arguments only.

    Args:
        static: the positions of the static arguments.
        scatters: whether much of the program's work is scatter operations.
        glue: whether the program does little arithmetic of its own, as one that only prepares a
            call to the C++ kernel. It is then optimised less, and compiles sooner.
        windowed: whether the program is many small loops over windows of an image.
    """

    def decorate(function: F) -> F:
        nested = jax.jit(function, static_argnums=static)

        @functools.cache
        def outermost(is_small: bool) -> Callable[..., Any]:
            options = _compiler_options(is_small, scatters, glue, windowed)
            return jax.jit(function, static_argnums=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if is_tracing():
                return nested(*args)
            sizes = (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))
            is_small = all(size <= _MOST_ENTRIES_FOR_ONE_THREAD for size in sizes)
            return outermost(is_small)(*args)

        return cast(F, own_promotion(call))

    return decorate
