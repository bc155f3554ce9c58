"""Problems whose answers are known in closed form, for each kind and each paper's solver."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp
from jaxnlp._jax.backends import backend
from jaxnlp.benchmark.tables import Row, show_progress
from jaxnlp.benchmark.timing import precision

# Products in bfloat16 or TF32 would miss the first.
TOLERANCES = {"float32": 1e-3, "float64": 1e-6}
MEMBERS = 200  # more than a CPU has lanes, so that they are refilled
STEP = 1e-5  # of the differences that are taken of a closed form


class Case(NamedTuple):
    """A problem in `(x, p)`, and its answer as a function of p in NumPy."""

    problem: jaxnlp.Problem
    x0: np.ndarray
    p: np.ndarray
    answer: Callable[[np.ndarray], np.ndarray]


class Check(NamedTuple):
    """A case, and how it is solved.

    Attributes:
        batched: for many p, under `jit` and `vmap`. Otherwise it is a plain call.
        slack: the factor on the tolerance, for a solver that stops by the objective's values.
    """

    case: Callable[[], Case]
    solver: jaxnlp.Solver | None = None
    batched: bool = False
    slack: float = 1


def ball() -> Case:
    """The point of a half ball that is nearest to p, measured in turned axes."""
    turn = np.array([[2, -2, 1], [1, 2, 2], [2, 1, -2]]) / 3
    problem = jaxnlp.Problem(
        lambda x, p: jnp.sum((jnp.asarray(turn, x.dtype) @ (x - p)) ** 2),
        ineq=lambda x, p: 1 - x @ x,
        lower=np.array([-2.0, -2, 0]),
    )
    answer = lambda p: p.clip([-2, -2, 0]) / np.hypot(p[0], p[1])
    return Case(problem, np.array([0.1, 0.2, 0.5]), np.array([1.2, 0.9, -0.5]), answer)


def chain(size: int = 60) -> Case:
    """Curved rows make each variable equal to the next, so that all are the mean of p."""
    problem = jaxnlp.Problem(lambda x, p: jnp.sum((x - p) ** 2), eq=lambda x, p: jnp.diff(x + x**3))
    p = 0.5 + 0.3 * np.cos(np.arange(size))
    return Case(problem, np.linspace(0, 1, size), p, lambda p: np.full(size, p.mean()))


def shrinkage() -> Case:
    """Soft thresholding. One variable ends on its kink."""
    problem = jaxnlp.Problem(lambda x, p: jnp.sum((x - p) ** 2 / 2 + jnp.abs(x)))
    return Case(problem, np.ones(3), np.array([2.0, 0.4, -1.5]), lambda p: p - p.clip(-1, 1))


def rounding() -> Case:
    """An integer near p[0], and a continuous variable that follows it."""
    problem = jaxnlp.Problem(
        lambda x, p: (x[0] - p[0]) ** 2 + (x[1] - p[1] * x[0]) ** 2,
        lower=0.0,
        upper=5.0,
        integer=np.array([True, False]),
    )
    answer = lambda p: np.round(p[0]) * np.array([1, p[1]])
    return Case(problem, np.ones(2), np.array([2.7, 0.4]), answer)


CHECKS = {
    "dense": Check(ball),
    "vmap": Check(ball, batched=True),
    "sparse": Check(chain, jaxnlp.InteriorPoint(sparse=True)),
    "L-BFGS": Check(ball, jaxnlp.InteriorPoint(hessian="lbfgs")),
    "kinked": Check(shrinkage),
    "integer": Check(rounding),
    "Asaadi": Check(ball, jaxnlp.PowellMultiplier()),
    "Betts": Check(ball, jaxnlp.AcceleratedMultiplier()),
    "Cheung": Check(ball, jaxnlp.GeneralizedLagrangian(), slack=20),
    "Mifflin": Check(ball, jaxnlp.SemismoothBundle(), slack=20),
    "Tanabe": Check(ball, jaxnlp.GradientProjectionFlow()),
}


def default_checks() -> list[str]:
    """On a CPU, the slowest to compile is left out: the timed batches are checked there too."""
    return [name for name, check in CHECKS.items() if not (check.batched and backend().is_cpu)]


def check_rows(names: list[str], dtype: str) -> list[Row]:
    """A row for each of these checks."""
    return [_row(name, f"{rank} of {len(names)}", dtype) for rank, name in enumerate(names, 1)]


def _row(name: str, place: str, dtype: str) -> Row:
    """The errors in the answer and in its derivative, and the verdict. A crash is a failure."""
    show_progress(f"check {place}: {name}")
    check, began = CHECKS[name], time.perf_counter()
    solver = "default" if check.solver is None else type(check.solver).__name__
    row: Row = {"Check": name, "Solver": solver, "Dtype": dtype}
    try:
        with precision(dtype):
            solved, *errors = _errors(check, dtype)
    except Exception as error:  # The other checks may still tell what this device can do.
        return row | {"Right": False, "Note": f"{type(error).__name__}: {error}".split("\n")[0]}
    return row | {
        "Error in x": errors[0],
        "Error in its derivative": errors[1],
        "First call s": time.perf_counter() - began,
        "Right": solved and all(error <= check.slack * TOLERANCES[dtype] for error in errors),
    }


def _errors(check: Check, dtype: str) -> tuple[bool, float, float]:
    """Whether it succeeded, and the largest errors in x and in the gradient of a sum of x."""
    problem, x0, p, answer = check.case()
    weights = np.linspace(1, 2, x0.size) / x0.size

    def weighted(p: Any) -> tuple[jax.Array, jaxnlp.Solution]:
        solution = jaxnlp.solve(problem, x0.astype(dtype), p, solver=check.solver)
        return jnp.sum(weights.astype(dtype) * solution.x), solution

    def slope(p: np.ndarray) -> list[Any]:
        moves = STEP * np.eye(p.size)
        return [weights @ (answer(p + move) - answer(p - move)) / (2 * STEP) for move in moves]

    call = jax.grad(weighted, has_aux=True)
    if check.batched:
        call, p = jax.jit(jax.vmap(call)), np.outer(np.linspace(1, 1.5, MEMBERS), p)
    gradient, solution = jax.device_get(call(p.astype(dtype)))
    error = lambda found, known: float(np.max(np.abs(found - np.apply_along_axis(known, -1, p))))
    return bool(np.all(solution.success)), error(solution.x, answer), error(gradient, slope)
