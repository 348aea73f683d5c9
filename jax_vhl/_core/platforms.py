"""One computation with two programs: one for a CPU, and one for any other device.

The choice is made for the device that a program is compiled for, whichever is the default. Unlike
`lax.platform_dependent`, this traces the second program only if it is needed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from .compilation import as_now

T = TypeVar("T")

# The primitive's parameters are `on_cpu`, a jaxpr; `elsewhere`, a Python function that has not been
# traced; and `exports`, as for `by_platform`.
_choice = Primitive("jax_vhl_by_platform")
_choice.multiple_results = True


def _evaluate(*arrays: Any, on_cpu: Any, elsewhere: Any, exports: bool) -> Any:
    """Outside `jit`, run the program for the default device."""
    function = jaxpr_as_fun(on_cpu) if jax.default_backend() == "cpu" else elsewhere
    return function(*arrays)


def _lower(
    is_cpu: bool, context: Any, *arrays: Any, on_cpu: Any, elsewhere: Any, exports: bool
) -> Any:
    """Lower the program for the platform that is being compiled for."""
    is_allowed = exports or not context.module_context.lowering_parameters.for_export
    function = jaxpr_as_fun(on_cpu) if is_cpu and is_allowed else elsewhere
    return mlir.lower_fun(function, multiple_results=True)(context, *arrays)


def _batch(arrays: Any, axes: Any, *, on_cpu: Any, elsewhere: Any, exports: bool) -> Any:
    """The rule for `vmap`: map both programs, and leave the choice between them open."""
    mapped_on_cpu = jax.vmap(jaxpr_as_fun(on_cpu), tuple(axes))
    mapped_elsewhere = jax.vmap(elsewhere, tuple(axes))
    outputs = by_platform(mapped_on_cpu, mapped_elsewhere, *arrays, exports=exports)
    return outputs, [0] * len(outputs)


_choice.def_abstract_eval(lambda *_, on_cpu, **__: on_cpu.out_avals)
_choice.def_impl(_evaluate)
mlir.register_lowering(_choice, functools.partial(_lower, False))
mlir.register_lowering(_choice, functools.partial(_lower, True), platform="cpu")
batching.primitive_batchers[_choice] = _batch


def by_platform(
    on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any, exports: bool = True
) -> T:
    """Return `on_cpu(*args)` on a CPU, and `elsewhere(*args)` on any other device.

    Neither function may close over a traced value, and the result cannot be differentiated.

    Args:
        on_cpu, elsewhere: two functions whose outputs have the same structure, shapes and types.
        args: pytrees of arrays.
        exports: whether `on_cpu` may be part of a program that `jax.export` saves. Pass False if it
            calls our C++ kernel, which may be missing where that program runs.
    """
    arrays, layout = jax.tree.flatten(args)
    traced, shapes = jax.make_jaxpr(on_cpu, return_shape=True)(*args)

    @as_now
    def later(*arrays: Any) -> list[Any]:
        return jax.tree.leaves(elsewhere(*jax.tree.unflatten(layout, arrays)))

    outputs = _choice.bind(*arrays, on_cpu=traced, elsewhere=later, exports=exports)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
