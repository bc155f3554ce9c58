"""Small problems of the kinds that trip up constrained solvers, each with its right outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

from jaxnlp import Problem, Status


class Pitfall(NamedTuple):
    """A problem over one vector, and a start.

    Attributes:
        answer: the magnitudes of the solution; a test of x; or the status to end with.
        rtol: the accuracy of each entry of x, relative to itself.
        atol: the accuracy of an entry that is zero.
        may_stall: the solution has no multipliers, so that rounding decides if the check passes.
    """

    problem: Problem
    start: Any
    answer: Any
    dtype: str = "float64"
    rtol: float = 1e-6
    atol: float = 1e-7
    may_stall: bool = False

    @property
    def x0(self) -> np.ndarray:
        return np.asarray(self.start, self.dtype)

    def is_right(self, status: int, x: np.ndarray) -> bool:
        if isinstance(self.answer, Status):
            return status == self.answer
        if status != Status.CONVERGED:
            return self.may_stall and status == Status.STALLED
        if callable(self.answer):
            return bool(self.answer(np.asarray(x, float)))
        answer = np.asarray(self.answer, float)
        room = np.where(answer == 0, self.atol, self.rtol * answer)
        return bool(np.all(np.abs(np.abs(x) - answer) <= room))


def single(problem: Problem, start: Any, answer: Any, atol: float = 1e-4) -> Pitfall:
    return Pitfall(problem, start, answer, "float32", 1e-3, atol)


def near(*centre: float, weights: Any = 1.0) -> Callable[[Any], Any]:
    """The weighted squared distance from a point."""
    return lambda x: jnp.sum(np.array(weights) * (x - np.array(centre)) ** 2)


def decay(height: float, constant: float) -> Problem:
    """The least-squares fit of an exponential decay to exact data."""
    times = np.linspace(0, 5 * constant, 20)
    data = height * np.exp(-times / constant)
    return Problem(lambda x: jnp.sum((x[0] * jnp.exp(-times / x[1]) - data) ** 2), lower=0)


def mixture(total: float, energies: list[float]) -> tuple[Problem, np.ndarray, np.ndarray]:
    """The Gibbs energy of an ideal mixture, a start of equal shares, and the equilibrium."""
    g = np.array(energies)
    problem = Problem(
        lambda x: x @ (g + jnp.log(x / x.sum())), eq=lambda x: x.sum() - total, lower=0
    )
    return problem, np.full(g.size, total / g.size), total * special.softmax(-g)


def portfolio(size: int, cap: float) -> tuple[Problem, np.ndarray, Callable[[Any], bool]]:
    """Capped weights with a separable risk, whose optimum follows from one multiplier."""
    random = np.random.default_rng(0)
    risk, gain = random.uniform(0.1, 0.9, size), random.normal(0.06, 0.04, size)
    cost = lambda w: (risk * w) @ w / 2 - gain @ w
    weights = lambda price: np.clip((gain - price) / risk, 0, cap)
    best = cost(weights(optimize.brentq(lambda p: weights(p).sum() - 1, -1, 1, xtol=1e-15)))
    problem = Problem(cost, eq=lambda w: w.sum() - 1, lower=0, upper=cap)
    return problem, np.full(size, 1 / size), lambda w: abs(cost(w) / best - 1) < 1e-4


def likelihood(spread: float) -> tuple[Problem, list[float], list[float]]:
    """The normal likelihood in the mean and the variance."""
    draws = spread * np.random.default_rng(0).normal(size=200)
    cost = lambda x: jnp.sum((draws - x[0]) ** 2 / x[1] + jnp.log(x[1])) / 2
    answer = [abs(draws.mean()), draws.var()]
    return Problem(cost, lower=[-np.inf, 0]), [0, 2 * spread**2], answer


def two_products(price: float, size: float) -> Problem:
    """A linear programme whose optimum is (size / 2, size) for any price above 1."""
    rows = lambda x: jnp.append(size - x, 1.5 * size - x.sum())
    return Problem(lambda x: -x[0] - price * x[1], ineq=rows, lower=0)


def complementary(*centre: float) -> Problem:
    return Problem(near(*centre), eq=lambda x: x[0] * x[1], lower=0)


def no_interior(first: float, second: float, limit: float) -> Problem:
    return Problem(
        lambda x: (x[2] - 5) ** 2,
        ineq=lambda x: limit - (x[0] + x[1]),
        lower=[first, second, -np.inf],
        upper=[first, second, np.inf],
    )


def constant_row(value: float) -> Problem:
    return Problem(near(5, 5), ineq=lambda x: jnp.array([value, 10 - x[1]], x.dtype))


def klee_minty(base: float) -> tuple[Problem, np.ndarray, Callable[[Any], bool]]:
    """Klee and Minty's (1972) cube, whose maximum is its last right-hand side."""
    order = np.arange(10)
    rows, gains = np.tril(2.0 ** (order[:, None] - order + 1), -1) + np.eye(10), 2.0 ** order[::-1]
    problem = Problem(lambda x: -gains @ x, ineq=lambda x: base ** (order + 1) - rows @ x, lower=0)
    return problem, np.zeros(10), lambda x: abs(gains @ x / base**10 - 1) < 1e-8


def schedule(epoch: float) -> tuple[Problem, np.ndarray, Callable[[Any], bool]]:
    """The earliest end of three tasks in a row, in seconds since an epoch."""
    waits = lambda t: jnp.array([t[0] - epoch, t[1] - t[0] - 5, t[2] - t[1] - 3])
    is_earliest = lambda t: np.allclose(t - epoch, [0, 5, 8], rtol=0, atol=1e-5)
    return Problem(lambda t: t[2], ineq=waits), epoch + np.array([60, 120, 180]), is_earliest


def at(*answer: float, within: float) -> Callable[[Any], bool]:
    return lambda x: bool(np.abs(x - answer).max() <= within)


def detour(count: int) -> tuple[Problem, np.ndarray, Callable[[Any], bool]]:
    """The shortest path of so many waypoints round the unit disc, from the straight line."""
    path = lambda x: jnp.vstack([np.array([-2.0, 0]), x.reshape(count, 2), np.array([2.0, 0])])
    cost = lambda x: (count + 1) * jnp.sum(jnp.diff(path(x), axis=0) ** 2)
    problem = Problem(cost, ineq=lambda x: jnp.sum(x.reshape(count, 2) ** 2, axis=1) - 1)
    line = np.c_[np.linspace(-2, 2, count + 2)[1:-1], np.zeros(count)].ravel()
    # Two tangents and an arc; the chords cut it a little shorter.
    return problem, line, lambda x: abs(cost(x) / (2 * 3**0.5 + np.pi / 3) ** 2 - 1) < 2e-3


RAY = Problem(lambda x: (x[0] + x[1]) ** 2 - x[2], eq=lambda x: x[0] - x[1] - 2 * x[2] - 1)
BELL = Problem(lambda x: -jnp.exp(-near(1, 1)(x)), eq=lambda x: x[0] - 2 * x[1], lower=-20)
CUSP = Problem(near(2, 0), ineq=lambda x: (1 - x[0]) ** 3 - x[1], lower=0)
# The barrier lifts the iterates over a ridge, into a valley that is higher than the start.
RIDGE = Problem(lambda x: jnp.sum((x - 2) ** 2 / 50 - jnp.exp(-((x - 0.004) ** 2) * 1e5)), lower=0)

PITFALLS = {
    "a maximum at a symmetric start": Pitfall(
        Problem(lambda x: jnp.sum((x**2 - 1) ** 2)), [0, 0], [1, 1]
    ),
    "a saddle along the constraint": Pitfall(
        Problem(near(0, 0, weights=[1, 2]), eq=lambda x: x @ x - 1), [0, 1], [1, 0]
    ),
    "a constraint with no slope at the start": Pitfall(
        Problem(near(0, 0, weights=[1, 4]), ineq=lambda x: x @ x - 1), [0, 0], [1, 0]
    ),
    "Wächter and Biegler's (2000) jam": Pitfall(
        Problem(
            lambda x: x[0],
            eq=lambda x: jnp.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]),
            lower=[-np.inf, 0, 0],
        ),
        [-2, 3, 1],
        [1, 0, 0.5],
    ),
    "inequalities with no interior": Pitfall(
        Problem(near(0, 0), ineq=lambda x: np.array([1, -1]) * (x[0] + 2 * x[1] - 5)),
        [3, -4],
        [1, 2],
    ),
    "an equality that forces variables on to their bounds": Pitfall(
        Problem(near(1), eq=lambda x: jnp.sum(x[1:]), lower=0), [3] * 12, [1] + [0] * 11
    ),
    "a complementarity constraint": Pitfall(complementary(2, 1), [2, 1], [2, 0]),
    "complementarity from a symmetric start": Pitfall(
        complementary(1, 1), [1, 1], lambda x: np.allclose(np.sort(x), [0, 1], atol=1e-7)
    ),
    "a norm at zero": Pitfall(
        Problem(near(3), ineq=lambda x: 2**0.5 - jnp.linalg.norm(x)), [0, 0], [1, 1]
    ),
    "a start far out on a bell": Pitfall(BELL, [7, 3.5], [1.2, 0.6]),
    "a start where the bell is 1e-64 high": Pitfall(BELL, [12, 6], [1.2, 0.6]),
    "variables twelve orders apart": Pitfall(
        Problem(
            lambda x: (x[0] / 1e6 - 2) ** 2 + (x[1] * 1e6 - 2) ** 2,
            ineq=lambda x: 2 - x[0] / 1e6 - x[1] * 1e6,
        ),
        [1e5, 0],
        [1e6, 1e-6],
    ),
    "a squared equality": Pitfall(
        Problem(near(1, 0), eq=lambda x: (x.sum() - 3) ** 2), [0, 0], [2, 1], rtol=1e-5
    ),
    "a distant vertex": Pitfall(*klee_minty(5.0)),
    "a vertex 1e10 away": Pitfall(*klee_minty(10.0)),
    # The row's rounding hides a distance of its cube root from the cusp.
    "a minimum without multipliers": Pitfall(CUSP, [-2, -2], [1, 0], rtol=3e-5, may_stall=True),
    "a disc that misses a line": Pitfall(
        Problem(
            lambda x: x[0] ** 2 + x[1], ineq=lambda x: 1 - x @ x, eq=lambda x: x[0] + 2 * x[1] - 4
        ),
        [0, 0],
        Status.INFEASIBLE,
    ),
    "a sphere that misses a plane": Pitfall(
        Problem(
            near(0.3), eq=lambda x: jnp.array([x @ x - 1, x.sum() / 2 - 1.1]), lower=-3, upper=3
        ),
        [0.1, -0.1, 0.4, 0.1],
        Status.INFEASIBLE,
    ),
    "an unbounded cone": Pitfall(
        Problem(lambda x: x[1] - 3 * x[0], ineq=lambda x: x[1] - jnp.sqrt(1 + x[0] ** 2)),
        [0, 2],
        Status.UNBOUNDED,
    ),
    "a fit that starts at its small answer": Pitfall(decay(1e-3, 1e-3), [1e-3] * 2, [1e-3] * 2),
    "the same in float32": single(decay(1e-2, 1e-4), [1e-2, 1e-4], [1e-2, 1e-4]),
    "a fit with a small height": Pitfall(decay(1e-3, 1), [5e-4, 2], [1e-3, 1]),
    "a fit with a large height and a short time": Pitfall(
        decay(1e5, 1e-7), [5e4, 2e-7], [1e5, 1e-7]
    ),
    "a small term in float32": single(
        Problem(near(0.1, weights=[1e-4, 1]), lower=0), [1, 1], [0.1, 0.1]
    ),
    "small terms in float64": Pitfall(
        Problem(near(0.1, weights=[1e-10, 1e-5, 1]), lower=0, upper=3), [1, 2, 1], [0.1] * 3
    ),
    "a cost beside one 1e8 times as large": Pitfall(two_products(1e8, 1), [0, 0], [0.5, 1]),
    "a small cost in float32": single(two_products(1e4, 1), [0, 0], [0.5, 1]),
    "a mixture of a nanomole": Pitfall(*mixture(1e-9, [0, 2, 4])),
    "a mixture in float32": single(*mixture(1e-5, [1, 0, 3, 2])),
    "a thousand small gaps": single(*portfolio(500, 0.05)),
    "many small gaps with a tight cap": single(*portfolio(90, 0.03)),
    "a weakly active bound": Pitfall(Problem(near(0), lower=[1, 0]), [0, 0], [1, 0]),
    "a weakly active row in float32": single(
        Problem(near(0), ineq=lambda x: jnp.array([x[0] - 1, x[1] + x[2]])),
        [0, 1, 0],
        [1, 0, 0],
        1e-5,
    ),
    "fixed variables that leave a row no interior": Pitfall(
        no_interior(0.1, 0.2, 0.3), [0, 0, 0], [0.1, 0.2, 5]
    ),
    "no interior in float32": single(no_interior(110.1, 2.2, 112.3), [0, 0, 0], [110.1, 2.2, 5]),
    "a tiny constant row": Pitfall(constant_row(1e-12), [0, 0], [5, 5]),
    "a zero row in float32": single(constant_row(0.0), [0, 0], [5, 5]),
    "a variance of 1e8": Pitfall(*likelihood(1e4)),
    "a variance of 1e-6 in float32": single(*likelihood(1e-3)),
    "an end where both complements have no slope": Pitfall(complementary(1, -1), [0, 0], [1, 0]),
    "both complements at zero in float32": single(complementary(-1, -2), [0, 0], [0, 0]),
    "a vertex at 1e10 in float32": single(two_products(2, 2e10), [1, 1], [1e10, 2e10]),
    "a vertex at 1e17": Pitfall(two_products(2, 2e17), [1, 1], [1e17, 2e17]),
    "a ray within an equality": Pitfall(RAY, [0, 0, 0], Status.UNBOUNDED),
    "the same ray in float32": single(RAY, [1, 2, 3], Status.UNBOUNDED),
    "a well far down a concave slope": single(
        Problem(lambda x: jnp.sum((x / 1e6) ** 4 / 2 - (x / 1e6) ** 2)), [1], [1e6]
    ),
    "a schedule in Unix seconds": Pitfall(*schedule(1.7e9)),
    "a short window far from the origin": Pitfall(
        Problem(lambda x: near(1e9 - 1)(x) + 1e9, ineq=lambda x: jnp.append(x - 1e9, 1e9 + 3 - x)),
        [1e9 + 2],
        at(1e9, within=1e-6),
    ),
    "an exponential beside a distant bound": Pitfall(
        Problem(lambda x: jnp.sum(jnp.exp(x - 1e5 - 2) - (x - 1e5)), lower=1e5),
        [1e5 + 2.5],
        at(1e5 + 2, within=1e-8),
    ),
    "a start on a line of symmetry": Pitfall(*detour(20)),
    "a narrow valley beside a bound": Pitfall(RIDGE, [0.003], [0.004], rtol=1e-3),
}
