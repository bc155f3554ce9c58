"""Work on the host under `jax.grad` or `jax.vmap`, where there is no `jit` to prune or to loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnlp._jax.tracing import is_staging, is_traced, traced_once


def is_first_order(tree: Any) -> bool:
    """Whether at most one derivative is being taken of its values."""
    return not any(is_traced(getattr(leaf, "primal", leaf)) for leaf in jax.tree.leaves(tree))


def last_result(one_pass: Callable[[Any], tuple[Any, Any]], state: Any) -> Any:
    """What else the last pass gave, of a loop that runs while its state, a NamedTuple, is `going`.

    Under `jit` the pass is traced once, and the result is zeros if the loop never runs.
    """
    if is_staging():
        replay, (_, shapes) = traced_once(jax.jit(one_pass), state)
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return lax.while_loop(lambda c: c[0].going, lambda c: replay(c[0]), (state, blank))[1]
    # Under vmap, a member that has ended repeats its last pass until the slowest has too.
    mapped = is_traced(state.going)
    state = _unless_ended(state, state) if mapped else state
    while True:
        after, result = one_pass(state)
        state = _unless_ended(state, after) if mapped else after
        if not np.asarray(_any(state.going) if mapped else state.going):
            return result


@jax.jit
def _unless_ended(state: Any, after: Any) -> Any:
    going = state.going & after.going
    return jax.tree.map(lambda *pair: jnp.where(going, *pair), after, state)._replace(going=going)


_any = custom_vmap(lambda flag: flag)
_any.def_vmap(lambda size, mapped, flags: (jnp.any(flags), False))


def deferred(linear: Callable[[Any], Any], tangents: Any, like: Any) -> Any:
    """`linear(tangents)`, shaped as `like`. Reverse mode calls it only if its result is used."""
    (leaves, inputs), (shapes, outputs) = jax.tree.flatten(tangents), jax.tree.flatten(like)
    flat = lambda *leaves: jax.tree.leaves(linear(inputs.unflatten(leaves)))
    types = tuple(jax.typeof(leaf).update(weak_type=False) for leaf in shapes)
    return outputs.unflatten(_deferred.bind(*leaves, linear=flat, types=types))


def _call(*tangents: Any, linear: Any, types: Any) -> Any:
    return linear(*tangents)


def _transpose(cotangents: Any, *tangents: Any, linear: Any, types: Any) -> Any:
    if all(type(cotangent) is ad.Zero for cotangent in cotangents):
        return [None] * len(tangents)
    shapes = [jax.ShapeDtypeStruct(tangent.aval.shape, tangent.aval.dtype) for tangent in tangents]
    return jax.linear_transpose(linear, *shapes)(list(map(ad.instantiate_zeros, cotangents)))


def _batched(tangents: Any, axes: Any, linear: Any, types: Any) -> tuple[Any, list[int]]:
    return jax.vmap(linear, tuple(axes))(*tangents), [0] * len(types)


_deferred = Primitive("jaxnlp_deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *_, linear, types: types)
_deferred.def_impl(_call)
mlir.register_lowering(_deferred, mlir.lower_fun(_call))
ad.deflinear2(_deferred, _transpose)
batching.primitive_batchers[_deferred] = _batched
