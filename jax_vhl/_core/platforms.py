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

_choice = Primitive("jax_vhl_by_platform")
_choice.multiple_results = True
_choice.def_abstract_eval(lambda *_, on_cpu, **__: on_cpu.out_avals)
_choice.def_impl(lambda *arrays, on_cpu, elsewhere, **_: (
    jaxpr_as_fun(on_cpu) if jax.default_backend() == "cpu" else elsewhere
)(*arrays))  # fmt: skip


def _lower(
    is_cpu: bool, context: Any, *arrays: Any, on_cpu: Any, elsewhere: Any, exports: bool
) -> Any:
    is_cpu &= exports or not context.module_context.lowering_parameters.for_export
    function = jaxpr_as_fun(on_cpu) if is_cpu else elsewhere
    return mlir.lower_fun(function, multiple_results=True)(context, *arrays)


def _batch(arrays: Any, axes: Any, *, on_cpu: Any, elsewhere: Any, exports: bool) -> Any:
    programs = (jax.vmap(function, tuple(axes)) for function in (jaxpr_as_fun(on_cpu), elsewhere))
    outputs = by_platform(next(programs), next(programs), *arrays, exports=exports)
    return outputs, [0] * len(outputs)


mlir.register_lowering(_choice, functools.partial(_lower, False))
mlir.register_lowering(_choice, functools.partial(_lower, True), platform="cpu")
batching.primitive_batchers[_choice] = _batch


def by_platform(
    on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any, exports: bool = True
) -> T:
    """Neither program may close over a traced value, and the result has no derivative.

    Without `exports` the first calls code of ours, so an exported program takes the second.
    """
    arrays, layout = jax.tree.flatten(args)
    traced, shapes = jax.make_jaxpr(on_cpu, return_shape=True)(*args)

    @as_now
    def later(*arrays: Any) -> list[Any]:
        return jax.tree.leaves(elsewhere(*jax.tree.unflatten(layout, arrays)))

    outputs = _choice.bind(*arrays, on_cpu=traced, elsewhere=later, exports=exports)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
