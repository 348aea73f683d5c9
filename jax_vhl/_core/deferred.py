"""Functions that are traced only if their output, or a derivative of it, is used.

JAX traces a derivative rule whole, however little of it a program keeps.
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

# Its output is like its first argument. With a `shortcut`, a traced program that gives the same
# value, it is linear and symmetric in that argument. Without, that argument is only a template.
_call = Primitive("jax_vhl_deferred")
_call.def_abstract_eval(lambda first, *_, **__: first.update(weak_type=False))


def _run(*arrays: Array, function: Callable[..., Array], shortcut: Any) -> Array:
    return function(*arrays) if shortcut is None else jaxpr_as_fun(shortcut)(*arrays)[0]


def _bind(function: Callable[..., Array], fast: Any, first: Array, *rest: Array) -> Array:
    arrays = varying_like(first, rest), *rest
    shortcut = fast and jax.make_jaxpr(fast)(*arrays)
    return _call.bind(*arrays, function=as_now(function), shortcut=shortcut)


def _of_some(function: Callable[..., Array], arrays: Sequence[Any], places: Sequence[int]) -> Any:
    """As a function of the arguments at these places."""

    def call(*some: Array) -> Array:
        given = dict(zip(places, some, strict=True))
        return function(*(given.get(k, array) for k, array in enumerate(arrays)))

    return call


def _jvp(primals: Any, tangents: Any, *, function: Any, shortcut: Any) -> tuple[Array, Any]:
    value = _call.bind(*primals, function=function, shortcut=shortcut)
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if shortcut is not None and moving == [0]:
        return value, _call.bind(tangents[0], *primals[1:], function=function, shortcut=shortcut)
    count = len(primals)

    def tangent(_: Array, *arrays: Array) -> Array:
        at = tuple(arrays[k] for k in moving)
        return jax.jvp(_of_some(function, arrays[:count], moving), at, arrays[count:])[1]

    template = ad.instantiate_zeros(ad.Zero(jax.typeof(value)))
    return value, _bind(tangent, None, template, *primals, *(tangents[k] for k in moving))


def _transpose(cotangent: Any, *arrays: Any, function: Any, shortcut: Any) -> list[Any]:
    linear = [k for k, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    found: Sequence[Any]
    if isinstance(cotangent, ad.Zero):
        found = [None] * len(linear)
    elif shortcut is not None:
        pushed = _call.bind(jnp.conj(cotangent), *arrays[1:], function=function, shortcut=shortcut)
        found = [jnp.conj(pushed)]
    else:
        zeros = [ad.instantiate_zeros(ad.Zero(arrays[k].aval)) for k in linear]
        found = jax.vjp(_of_some(function, arrays, linear), *zeros)[1](cotangent)
    return [dict(zip(linear, found, strict=True)).get(k) for k in range(len(arrays))]


def _batch(axis: Any, arrays: Any, dims: Any, *, function: Any, shortcut: Any) -> tuple[Any, Any]:
    if all(dim is None for dim in dims):
        return _call.bind(*arrays, function=function, shortcut=shortcut), None
    first = batching.bdim_at_front(arrays[0], dims[0], axis.size, axis.explicit_mesh_axis)
    mapped = functools.partial(jax.vmap, in_axes=(0, *dims[1:]))
    fast = shortcut and mapped(functools.partial(_run, function=function, shortcut=shortcut))
    return _bind(mapped(function), fast, first, *arrays[1:]), 0


_call.def_impl(_run)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _batch


def deferred(function: Callable[..., Array], like: Array, *args: Any) -> Array:
    """`function(*args)`, which has the type of `like`. It may not close over a traced value."""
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
    """`fast(vector, point)`, which is linear in the vector and symmetric over the reals.

    `reference` is the same map. It supplies derivatives with respect to the point.
    """
    arrays, layout = jax.tree.flatten(point)

    def flat(function: Callable[[Array, Any], Array]) -> Callable[..., Array]:
        return lambda vector, *arrays: function(vector, jax.tree.unflatten(layout, arrays))

    return _bind(flat(reference), flat(fast), vector, *arrays)
