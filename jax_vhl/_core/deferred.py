"""Functions that are traced only if their output, or a derivative of it, is used.

JAX traces the whole of a derivative rule, however little of it the program keeps, and tracing is
much of our compile time. So a costly function is wrapped in a primitive that holds it untraced. If
nothing uses the output, JAX removes the primitive. Otherwise the function is traced when the
program is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .compilation import as_now
from .varying import varying_like

# The primitive's output has the shape and type of its first operand. It has two parameters:
#   function: the Python function of all the operands, which has not been traced.
#   shortcut: None, in which case the first operand is only a template for the output. Or a jaxpr
#       that gives the same value as the function, which is then a symmetric linear map of the
#       first operand.
_call = Primitive("jax_vhl_deferred")
_call.def_abstract_eval(lambda first, *_, **__: first.update(weak_type=False))


def _run(*arrays: Array, function: Callable[..., Array], shortcut: Any) -> Array:
    """Evaluate the primitive, by the shortcut if it has one."""
    if shortcut is None:
        return function(*arrays)
    return jaxpr_as_fun(shortcut)(*arrays)[0]


def _bind(
    function: Callable[..., Array], fast: Callable[..., Array] | None, first: Array, *rest: Array
) -> Array:
    """Apply the primitive. `fast`, if there is one, is traced now and becomes the shortcut.

    `function` is traced later, so `as_now` binds it to the present precision and mesh.
    """
    # The output is like the first operand, so under `shard_map` that must vary wherever any does.
    arrays = varying_like(first, rest), *rest
    shortcut = None if fast is None else jax.make_jaxpr(fast)(*arrays)
    return _call.bind(*arrays, function=as_now(function), shortcut=shortcut)


def _restricted(
    function: Callable[..., Array], arrays: Sequence[Any], positions: Sequence[int]
) -> Callable[..., Array]:
    """The function of the arguments at `positions` alone, with the others fixed at `arrays`."""

    def call(*free: Array) -> Array:
        given = dict(zip(positions, free, strict=True))
        return function(*(given.get(k, array) for k, array in enumerate(arrays)))

    return call


def _jvp(primals: Any, tangents: Any, *, function: Any, shortcut: Any) -> tuple[Array, Any]:
    """The forward derivative, which is itself deferred."""
    value = _call.bind(*primals, function=function, shortcut=shortcut)
    perturbed = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if shortcut is not None and perturbed == [0]:  # A linear map is its own derivative.
        return value, _call.bind(tangents[0], *primals[1:], function=function, shortcut=shortcut)
    count = len(primals)

    def output_tangent(_template: Array, *arrays: Array) -> Array:
        point, direction = arrays[:count], arrays[count:]
        free = tuple(point[k] for k in perturbed)
        return jax.jvp(_restricted(function, point, perturbed), free, direction)[1]

    template = ad.instantiate_zeros(ad.Zero(jax.typeof(value)))
    nonzero_tangents = [tangents[k] for k in perturbed]
    return value, _bind(output_tangent, None, template, *primals, *nonzero_tangents)


def _transpose(cotangent: Any, *arrays: Any, function: Any, shortcut: Any) -> list[Any]:
    """The cotangent of each operand in which the function is linear, and None for the others."""
    linear = [k for k, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    cotangents: Sequence[Any]
    if isinstance(cotangent, ad.Zero):
        cotangents = [None] * len(linear)
    elif shortcut is not None:
        # JAX pairs complex vectors as Re(uᵀv), so a symmetric map's transpose is conj ∘ map ∘ conj.
        image = _call.bind(jnp.conj(cotangent), *arrays[1:], function=function, shortcut=shortcut)
        cotangents = [jnp.conj(image)]
    else:
        zeros = [ad.instantiate_zeros(ad.Zero(arrays[k].aval)) for k in linear]
        _, pull_back = jax.vjp(_restricted(function, arrays, linear), *zeros)
        cotangents = pull_back(cotangent)
    by_position = dict(zip(linear, cotangents, strict=True))
    return [by_position.get(k) for k in range(len(arrays))]


def _batch(axis: Any, arrays: Any, dims: Any, *, function: Any, shortcut: Any) -> tuple[Any, Any]:
    """The rule for `vmap`. The first operand is always batched, since the output is like it."""
    if all(dim is None for dim in dims):
        return _call.bind(*arrays, function=function, shortcut=shortcut), None
    first = batching.bdim_at_front(arrays[0], dims[0], axis.size, axis.explicit_mesh_axis)
    in_axes = (0, *dims[1:])
    fast = None
    if shortcut is not None:
        fast = jax.vmap(functools.partial(_run, function=function, shortcut=shortcut), in_axes)
    return _bind(jax.vmap(function, in_axes), fast, first, *arrays[1:]), 0


_call.def_impl(_run)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _batch


def deferred(function: Callable[..., Array], like: Array, *args: Any) -> Array:
    """Return `function(*args)`, without tracing the function unless the output is used.

    The output must have the shape and type of `like`. The function may not close over a tracer.
    """
    arrays, layout = jax.tree.flatten(args)
    return _bind(
        lambda _, *arrays: function(*jax.tree.unflatten(layout, arrays)), None, like, *arrays
    )


def symmetric_map(
    fast: Callable[[Array, Any], Array],
    reference: Callable[[Array, Any], Array],
    vector: Array,
    point: Any,
) -> Array:
    """Apply a symmetric linear map, such as an inverse Hessian, that depends on a point.

    The map A must be linear over the reals, with Re⟨u, Av⟩ = Re⟨Au, v⟩. Its derivatives with
    respect to the vector, forward and reverse, then need nothing but the map itself.

    Args:
        fast: computes the map as `fast(vector, point)`. It need not be differentiable.
        reference: the same map, written so that JAX can differentiate it. It is traced only if a
            derivative with respect to the point is used.
        vector: what the map is applied to.
        point: a pytree of the arrays that define the map.
    """
    arrays, layout = jax.tree.flatten(point)

    def flat(function: Callable[[Array, Any], Array]) -> Callable[..., Array]:
        return lambda vector, *arrays: function(vector, jax.tree.unflatten(layout, arrays))

    return _bind(flat(reference), flat(fast), vector, *arrays)
