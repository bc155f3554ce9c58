"""Compiling a whole solve as one jitted function, for use under a transformation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxnlp._jax.options import Options, compiler_options
from jaxnlp._jax.sharding import placement, sharding_advice
from jaxnlp.core.program import Program
from jaxnlp.core.trees import Skeleton
from jaxnlp.runtime.table import Kind, Table, may_change

FEW_VARIABLES = 100  # in one solve, or in all the members of a batch
FEW_DATA = 20_000  # numbers in `args`: on more, the plainer code of a quick compilation shows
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
                    "JAX lacks a derivative of your functions that this solver needs. "
                    'InteriorPoint(hessian="lbfgs") needs only the first. For the second with '
                    "Diffrax, pass adjoint=diffrax.ForwardMode(). GeneralizedLagrangian and "
                    "GridSearch solve without any derivative."
                )
            raise


def is_small(variables: int, data: Any) -> bool:
    """Whether compiling will take far longer than running."""
    numbers = Skeleton.split(data)[1]
    return variables <= FEW_VARIABLES and sum(map(np.size, numbers)) <= FEW_DATA


@jax.tree_util.register_static
class _Lent:
    """The user's objects for the length of one call. JAX's own caches must not keep them alive."""

    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton: Any = skeleton

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Lent)

    def __hash__(self) -> int:
        return 0


class Compiled:
    """A jitted function of two pytrees, the user's model and the rest. It traces their numbers."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self._function = function
        self._jitted: Table[Callable[..., Any]] = Table(64)

    def __call__(
        self,
        model: Any,
        rest: Any,
        *,
        small: bool = False,
        trace: Callable[[], Program] | None = None,
    ) -> Any:
        """With `trace`, which shows what it computes now, the model is a statement and `args`."""
        options = compiler_options(small)
        of_model, of_rest = Kind.of(model)[0], Kind.of(rest, options, placement())[0]
        jitted = self._jitted.get(kind := of_model.joined(of_rest))
        if jitted is None and trace is not None and may_change(model[1]):
            program = trace()
            kind = of_model.by_content(program.fingerprint()).joined(of_rest)
            # A tracer that the functions closed over would stay in the cached trace.
            jitted = self._jit(options) if program.captures else self._jitted.get(kind)
        jitted = jitted or self._jitted.add(kind, self._jit(options))
        skeleton, numbers = Skeleton.split((model, rest))
        lent = _Lent(skeleton)
        try:
            with sharding_advice():
                return jitted(lent, numbers)
        finally:
            lent.skeleton = None

    def _jit(self, options: Options) -> Callable[..., Any]:
        def call(lent: _Lent, numbers: list[Any]) -> Any:
            with solver_settings():
                return self._function(*lent.skeleton.fill(numbers))

        call.__name__ = call.__qualname__ = self._function.__name__.strip("_")
        return jax.jit(call, compiler_options=dict(options) or None)
