"""The derivative rule at a point of the test's choosing, with no solver to compile."""

import functools
import zlib
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxnlp import InteriorPoint, Multipliers, Problem, Status, solve
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.inputs import read_statement
from jaxnlp.core.loop import Outcome
from jaxnlp.core.program import Program
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.sensitivity import differentiable


class NoMatrices:
    """A KKT solver that cannot factorise."""

    def footprint(self, size, rows):
        return size * (1 + rows)


@dataclass(frozen=True, kw_only=True)
class MatrixFree(InteriorPoint):
    def algebra(self, problem):
        return Algebra(kkt=NoMatrices(), matrix_free=True)


def distance(x, p):
    return jnp.sum((x - p) ** 2)


def both_modes(function):
    """The Jacobians in forward and reverse mode, from one trace."""

    def jacobians(p):
        value, linear = jax.linearize(function, p)
        forward = jax.vmap(linear, out_axes=1)(jnp.eye(p.size, dtype=p.dtype))
        transposed = jax.linear_transpose(linear, p)
        return forward, jax.vmap(transposed)(jnp.eye(value.size, dtype=value.dtype))[0]

    return jacobians


def answered(problem, args, x, value=0.0, solver=None, smoothing=None, own=False, **multipliers):
    """The outcome of a solver that claims this answer, with its derivative."""
    with solver_settings():
        program = Program(read_statement(problem, x), solver or InteriorPoint(), x, args)
        zeros = program.bind(program.parameters).zero_multipliers()._asdict()
        flat = {name: zero + multipliers.get(name, 0) for name, zero in zeros.items()}
        status, value = jnp.int32(Status.CONVERGED), jnp.asarray(value, x.dtype)
        outcome = Outcome(x, value, status, Multipliers(**flat), None, None)
        return differentiable(program, program.parameters, outcome, own, smoothing)


# One family of problems in the variables u, so that a dtype compiles once. A row is
# `level + normal @ u + u @ bend @ u`, and the last inequality adds `-|u - centre|`. The parameters
# are the target of the objective, a shift of each row, and a move of the whole problem.
SIZE, NUM_EQ, NUM_ROWS = 6, 3, 10
TARGET, SHIFT, MOVE = slice(0, SIZE), slice(SIZE, SIZE + NUM_ROWS), slice(SIZE + NUM_ROWS, None)
PLAIN = {
    "p": np.zeros(2 * SIZE + NUM_ROWS),
    "target": np.zeros(SIZE),
    "mixing": np.eye(SIZE),
    "hessian": 2 * np.eye(SIZE),
    "slope": np.zeros(SIZE),
    "quartic": np.zeros(SIZE),
    "levels": np.repeat([0.0, 1, 100], [NUM_EQ, NUM_ROWS - NUM_EQ - 1, 1]),
    "normals": np.zeros((NUM_ROWS, SIZE)),
    "bends": np.zeros((NUM_ROWS, SIZE, SIZE)),
    "centre": np.full(SIZE, 10.0),
    "lower": np.full(SIZE, -np.inf),
    "upper": np.full(SIZE, np.inf),
    "x_units": np.ones(SIZE),
    "row_units": np.ones(NUM_ROWS),
    "unit": np.ones(()),
    "origin": np.zeros(SIZE),
    "constant": np.zeros(()),
}


def _plain(x, a):
    return (x - a["x_units"] * a["origin"]) / a["x_units"] - a["p"][MOVE]


def _objective(x, a):
    u = _plain(x, a)
    d = u - a["target"] - a["mixing"] @ a["p"][TARGET]
    value = d @ a["hessian"] @ d / 2 + a["slope"] @ u + a["quartic"] @ u**4
    return a["unit"] * (value + a["constant"])


def _rows(x, a):
    u = _plain(x, a)
    rows = a["levels"] + a["p"][SHIFT] + (a["normals"] + a["bends"] @ u) @ u
    return a["row_units"] * rows


def _inequalities(x, a):
    reach = jnp.linalg.norm(_plain(x, a) - a["centre"])
    rows = _rows(x, a)
    return rows[NUM_EQ:-1], rows[-1] - a["row_units"][-1] * reach


FAMILY = Problem(
    _objective,
    eq=lambda x, a: _rows(x, a)[:NUM_EQ],
    ineq=_inequalities,
    lower=lambda a: a["x_units"] * (a["lower"] + a["origin"] + a["p"][MOVE]),
    upper=lambda a: a["x_units"] * (a["upper"] + a["origin"] + a["p"][MOVE]),
)


@functools.partial(jax.jit, static_argnums=0)
def _jacobians(solver, args, x, options):
    return both_modes(lambda p: answered(FAMILY, args | {"p": p}, x, 0, solver, **options).x)(
        args["p"]
    )


def filled(default, given):
    """The default, with its leading entries replaced."""
    result = np.array(default, float)
    result[tuple(map(slice, np.shape(given)))] = given
    return result


def jacobians(
    dtype, u, eq=(), ineq=(), force=(), decades=0, solver=None, smoothing=None, real=False, **data
):
    """Both modes' du/dp at an answer u, in the family restated in random units.

    A row is (multiplier, level, normal, bend), and `force` is the lower bounds' multipliers less
    the upper ones'. Vectors may be short. The variables beyond them are free and at their target.
    With `real`, u is a start, and the answer and its multipliers are the default solver's.
    """
    args, y = {k: filled(v, data.get(k, v)) for k, v in PLAIN.items()}, np.zeros(NUM_ROWS)
    for i, (multiplier, *row) in [*enumerate(eq), *enumerate(ineq, NUM_EQ)]:
        y[i] = multiplier
        for name, part in zip(["levels", "normals", "bends"], row, strict=False):
            args[name][i] = filled(args[name][i], part)
    random = np.random.default_rng(zlib.crc32(repr((u, y)).encode()))
    for name in ["x_units", "row_units", "unit"]:
        args[name] = 10 ** random.uniform(-decades, decades, args[name].shape)
    y *= args["unit"] / args["row_units"]
    force = filled(np.zeros(SIZE), force) * args["unit"] / args["x_units"]
    smoothing = smoothing and smoothing * args["unit"]
    options = {
        "eq": y[:NUM_EQ],
        "ineq": y[NUM_EQ:],
        "lower": force.clip(0),
        "upper": (-force).clip(0),
    }
    x = args["x_units"] * (filled(np.zeros(SIZE), u) + args["origin"])
    inputs = args, x, options | {"smoothing": smoothing}
    typed, x, options = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), inputs)
    x = x.clip(FAMILY.lower(typed), FAMILY.upper(typed))
    if real:
        solution = jax.device_get(solve(FAMILY, x, typed))
        if not solution.success:
            raise RuntimeError(Status(int(solution.status)).name)
        flat = lambda part: np.hstack(jax.tree.leaves(part))
        x, options = (
            solution.x,
            options | {k: flat(v) for k, v in solution.multipliers._asdict().items()},
        )
    return np.array(_jacobians(solver, typed, x, options)) / args["x_units"][:, None]
