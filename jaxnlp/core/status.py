"""Why a solve ended, and what to try next."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    NOT_FINITE = 5
    TIME_LIMIT = 6


# Held only while the loop runs; no Solution carries it.
RUNNING = -1

EXPLAIN = "jaxnlp.explain(problem, solution, args) says what is at fault."

# What these advise must suit every problem, since a solution does not know its own.
MESSAGES = {
    Status.CONVERGED: "The point is feasible and optimal to tolerance.",
    Status.INFEASIBLE: (
        "The constraint violation cannot be reduced near this point. Check the constraints "
        "(ineq means >= 0) and the bounds, or try another start."
    ),
    Status.UNBOUNDED: (
        "The objective improves without limit at feasible points. Check its sign (maximize=), "
        "or add the missing bound or constraint."
    ),
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached, or a callback stopped the solve. Raise max_iterations, "
        "rescale the problem, or try a better start."
    ),
    Status.STALLED: (
        "Progress stopped short of the tolerance. Try float64, a looser tol or another start, "
        "and check the functions for jumps, and for kinks made by `where` or `sort`: "
        "jaxnlp.explain names them."
    ),
    Status.NOT_FINITE: (
        "A function or derivative is NaN or infinite. Check x0 and args, and try bounds that "
        "keep x where the functions are defined."
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached. Raise time_limit, or go on from this point and its "
        "multipliers."
    ),
}
