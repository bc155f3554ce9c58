"""Compiling a driver, once for each skeleton of its inputs."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.core
from jax.extend.core import get_opaque_trace_state

from jaxnlp.core.trees import Skeleton

# XLA's plainer CPU code generator takes under half the time, and is as good on small arrays.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
FEW_VARIABLES = 100  # in one solve, or in all the members of a batch
NO_DERIVATIVE = ("do not support JVP", "to a custom_vjp function", "Reverse-mode differentiation")


@contextmanager
def solver_settings() -> Iterator[None]:
    """What the solvers' code is traced under, whatever the user has set for their own."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        try:
            yield
        except (TypeError, ValueError) as error:
            if any(symptom in str(error) for symptom in NO_DERIVATIVE):
                error.add_note(
                    "jaxnlp needs second derivatives of your functions, and JAX has none. With "
                    "Diffrax, pass adjoint=diffrax.ForwardMode(). GeneralizedLagrangian and "
                    "GridSearch solve without any derivative."
                )
            raise


class Compiled:
    """A jitted function of one pytree, which traces its numbers and keys on its other leaves."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        def call(skeleton: Skeleton, numbers: list[Any]) -> Any:
            with solver_settings():
                return function(skeleton.fill(numbers))

        call.__name__ = call.__qualname__ = function.__name__.strip("_")
        self._usual = jax.jit(call, static_argnums=0)
        self._quick = jax.jit(call, static_argnums=0, compiler_options=QUICK_OPTIONS)

    def __call__(self, tree: Any, *, small: bool = False) -> Any:
        """`small` says that compiling will take far longer than running."""
        quick = small and _is_outermost() and _has_quick_options()
        return (self._quick if quick else self._usual)(*Skeleton.split(tree))


def _is_outermost() -> bool:
    """Whether no transformation is under way: only the outermost `jit` may set options."""
    with jax.core.eval_context():
        untransformed = get_opaque_trace_state()
    return get_opaque_trace_state() == untransformed


@functools.cache
def _has_quick_options() -> bool:
    """XLA's options come and go between its releases."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: (), compiler_options=QUICK_OPTIONS).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
