"""The default solver, compiled once for many small problems.

Each problem is padded to one of a few sizes, with fixed variables and constant rows, and its
derivatives come from the host. The solver's constants are arguments of the one program. A sweep
of a thousand solves with any of them changed then takes seconds, where compiling takes minutes.
"""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Iterator, Mapping
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp
from jaxnlp._jax.degree import degrees
from jaxnlp.core import loop
from jaxnlp.core.derivatives import Linearization
from jaxnlp.linalg.dense import DenseMatrix
from jaxnlp.solvers.interior_point.choice import choose

SIZES = [(8, 6, 10), (24, 15, 20), (100, 31, 1)]  # variables, equalities, inequalities
PARTS = "jaxnlp.solvers.interior_point."


class HostProblem:
    """A problem over one vector, with its derivatives compiled; the second only if `curved`."""

    def __init__(self, problem: jaxnlp.Problem, x0: np.ndarray, curved: bool = True) -> None:
        kinds = [problem.objective, problem.eq, problem.ineq]
        values = lambda x: [jnp.ravel(f(x)).astype(x.dtype) if f else x[:0] for f in kinds]
        stacked = lambda x: jnp.concatenate(values(x))
        self.x0, self.shape = x0, (x0.size, *(v.size for v in jax.eval_shape(values, x0)[1:]))
        objective, *rows = degrees(values, x0)
        self.quadratic = objective <= 2 and max(rows) <= 1
        self.bounds = [
            np.broadcast_to(np.asarray(none if bound is None else bound, x0.dtype), x0.shape)
            for bound, none in ((problem.lower, -np.inf), (problem.upper, np.inf))
        ]

        def expand(x: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
            slopes = jax.jacfwd(stacked)(x)
            second = jax.hessian(lambda x: weights @ stacked(x))(x) if curved else 0 * x
            return stacked(x), slopes, second

        weights = np.zeros(1 + sum(self.shape[1:]), x0.dtype)
        self.expand = jax.jit(expand).lower(x0, weights).compile()
        self.size = next((s for s in SIZES if np.all(np.less_equal(self.shape, s))), None)

    def padded(self, x: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """The values, Jacobian and Hessian of the padded problem."""
        assert self.size is not None
        (n, eq, ineq), (size, most_eq, _) = self.shape, self.size
        rows = np.r_[: 1 + eq, 1 + most_eq : 1 + most_eq + ineq]
        values = (np.arange(weights.size) > most_eq).astype(x.dtype)
        slopes, hessian = np.zeros((weights.size, size), x.dtype), np.zeros((size, size), x.dtype)
        found = map(np.asarray, self.expand(x[:n], weights[rows]))
        values[rows], slopes[rows, :n], hessian[:n, :n] = found
        return [values, slopes, hessian]


class PaddedSolver:
    """`InteriorPoint`, with the constants of `defaults`, named as "module.NAME", made arguments."""

    def __init__(self, names: list[str], max_iterations: int, hessian: Any = "exact") -> None:
        self.solver = jaxnlp.InteriorPoint(
            max_iterations=max_iterations, sparse=False, hessian=hessian
        )
        self.defaults = {name: float(getattr(*_owner(name))) for name in names}
        self._current: Any = None

    def solve(self, problem: HostProblem, x0: np.ndarray, changes: Mapping[str, float]) -> Any:
        """The outcome, with x cut back to the problem's own variables."""
        assert problem.size is not None
        self._current = problem
        pad = lambda vector: np.pad(vector, (0, problem.size[0] - vector.size))
        constants = {k: x0.dtype.type(v) for k, v in (self.defaults | dict(changes)).items()}
        inputs = pad(x0), *map(pad, problem.bounds), problem.quadratic, constants
        found = jax.device_get(self._compiled(problem.size)(*inputs))
        return found._replace(x=found.x[: x0.size])

    def linearize(self, functions: Any, x: Any) -> Linearization:
        y = jnp.zeros(sum(self._current.size[1:]), x.dtype)
        return self.expand(functions, x, jnp.zeros((), x.dtype), y)[0]

    def expand(self, functions: Any, x: Any, weight: Any, y: Any) -> Any:
        shapes = [(1 + y.size,), (1 + y.size, x.size), (x.size, x.size)]
        values, slopes, hessian = jax.pure_callback(
            lambda *inputs: self._current.padded(*map(np.asarray, inputs)),
            [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes],
            x,
            jnp.append(weight, -y),
        )
        linear = Linearization(x, values[0], values[1:], slopes[0], DenseMatrix(slopes[1:]))
        return linear, DenseMatrix(hessian)

    @functools.cache  # noqa: B019
    def _compiled(self, size: tuple[int, int, int]) -> Any:
        def solve(x0: Any, lower: Any, upper: Any, quadratic: Any, constants: Any) -> Any:
            problem = jaxnlp.FlatProblem(
                evaluate=NotImplemented,
                lower=lower,
                upper=upper,
                tol=self.solver.default_tol(x0.dtype),
                num_eq=size[1],
                num_ineq=size[2],
            )
            algebra = choose(problem, False, self.solver.hessian)
            algebra = dataclasses.replace(algebra, derivatives=self, quadratic=quadratic)
            problem = dataclasses.replace(problem, algebra=algebra)
            with _patched(constants):
                return loop.solve_flat(self.solver, problem, x0)

        return jax.jit(solve)


def _owner(name: str) -> tuple[Any, str]:
    module, constant = name.split(".")
    return sys.modules[PARTS + module], constant


@contextlib.contextmanager
def _patched(constants: Mapping[str, Any]) -> Iterator[None]:
    """Set each constant in its own module, and in those that have imported it."""
    parts = [module for name, module in sys.modules.items() if name.startswith(PARTS)]
    with contextlib.ExitStack() as stack:
        for name, value in constants.items():
            owner, constant = _owner(name)
            original = getattr(owner, constant)
            for module in parts:
                if getattr(module, constant, None) is original:
                    stack.enter_context(mock.patch.object(module, constant, value))
        yield
