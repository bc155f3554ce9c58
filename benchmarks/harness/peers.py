"""The batch workloads as CasADi SX graphs, solved one member at a time by the peers."""

import contextlib
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import jax
import numpy as np
import scipy.optimize

from benchmarks.harness.throughput import Throughput
from benchmarks.models.batches import STEER_TIME_STEP, Workload
from jaxnlp.benchmark.timing import precision

TOLERANCE = 1e-8
# The files go with their temporary folder, so CasADi need not clean up.
IN_C = {
    "jit": True,
    "jit_cleanup": False,
    "compiler": "shell",
    "jit_options": {"flags": ["-O3", "-march=native"], "cleanup": False},
}
# Of the QP solvers, Hessians and line searches tried, the quickest that solves 90% of the members.
# On arm, hs71's options solve over twice as many a second, but only 38% of them.
_REFLECTED = {"convexify_strategy": "eigen-reflect"}
_BFGS = {"hessian_approximation": "limited-memory", "lbfgs_memory": 100}
SQP_OPTIONS = {
    "hs71": {"qpsol": "daqp", "max_iter_ls": 0, **_BFGS},
    "arm": {"qpsol": "piqp", **_REFLECTED},
    "steer": {"qpsol": "qrqp", "max_iter_ls": 0, **_REFLECTED},
}

# From a start and the parameters: success, the objective, iterations and the solver's seconds.
Solve = Callable[[np.ndarray, np.ndarray], tuple[bool, float, int, float]]


@dataclass(frozen=True)
class Graph:
    """Minimise `f` over `x` in bounds, with each row of `g` == 0 or >= 0, as `equality` says.

    `arrange` turns the workload's start and parameters into a start for `x`.
    """

    x: ca.SX
    p: ca.SX
    f: ca.SX
    g: ca.SX
    equality: list[bool]
    lower: np.ndarray
    upper: np.ndarray
    staged: bool = False
    arrange: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda x0, p: x0


def hs71() -> Graph:
    """The graph of `models.hs71`."""
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p", 2)
    f = x[0] * x[3] * ca.sum1(x[:3]) + x[2]
    g = ca.vertcat(ca.sumsqr(x) - p[1], x[0] * x[1] * x[2] * x[3] - p[0])
    return Graph(x, p, f, g, [True, False], np.full(4, 1.0), np.full(4, 5.0))


def arm() -> Graph:
    """The graph of `models.arm`."""
    x, p = ca.SX.sym("x", 7), ca.SX.sym("p", 4)
    across, up = ca.cumsum(ca.cos(ca.cumsum(x))), ca.cumsum(ca.sin(ca.cumsum(x)))
    clearance = (across - p[2]) ** 2 + (up - p[3]) ** 2 - 0.36
    g = ca.vertcat(across[-1] - p[0], up[-1] - p[1], clearance)
    limit = np.full(7, 1.5)
    return Graph(x, p, ca.sumsqr(x), g, [True] * 2 + [False] * 7, -limit, limit)


def steer(stages: int = 20, staged: bool = False) -> Graph:
    """The graph of `models.steer`.

    If `staged`, the first pose is a variable too, held by an equality: the form that fatrop needs.
    """
    table, p = ca.SX.sym("x", 5, stages), ca.SX.sym("p", 5)
    first = ca.SX.sym("first", 3) if staged else p[:3]
    poses = [first, *ca.horzsplit(table[2:, :])]
    rows: list[tuple[ca.SX, bool]] = []
    for k, pose in enumerate(poses):
        if k < stages:
            speed, turn_rate = table[0, k], table[1, k]
            rates = ca.vertcat(speed * ca.cos(pose[2]), speed * ca.sin(pose[2]), turn_rate)
            rows.append((poses[k + 1] - (pose + STEER_TIME_STEP * rates), True))
        if k > 0:
            rows.append((ca.sumsqr(pose[:2] - p[3:]) - 0.25, False))
        elif staged:
            rows.append((pose - p[:3], True))
    f = ca.sumsqr(table[2:4, :]) + 0.1 * (ca.sumsqr(table[4, :]) + ca.sumsqr(table[:2, :]))
    g = ca.vertcat(*(row for row, _ in rows))
    equality = [is_equality for row, is_equality in rows for _ in range(row.numel())]
    limit = np.tile([1.5, 1.5, np.inf, np.inf, np.inf], stages)
    if not staged:
        return Graph(ca.vec(table), p, f, g, equality, -limit, limit)
    x, limit = ca.vertcat(first, ca.vec(table)), np.append([np.inf] * 3, limit)
    return Graph(x, p, f, g, equality, -limit, limit, True, lambda x0, p: np.append(p[:3], x0))


class _InPlace:
    """A CasADi function bound to NumPy arrays, which spares each call all conversion."""

    def __init__(self, function: ca.Function) -> None:
        self.inputs = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()}
        self.outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()}
        self.buffer, self.call = function.buffer()
        for position, array in enumerate(self.inputs.values()):
            self.buffer.set_arg(position, memoryview(array))
        for position, array in enumerate(self.outputs.values()):
            self.buffer.set_res(position, memoryview(array))


def _nlpsol(plugin: str, graph: Graph, options: dict[str, Any], compiled: bool = False) -> Solve:
    nlp = {"x": graph.x, "p": graph.p, "f": graph.f, "g": graph.g}
    shared = {"print_time": False, "calc_lam_p": False, "equality": graph.equality}
    shared |= IN_C if compiled else {}
    # CasADi writes its C and its libraries in the working directory.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver = _InPlace(ca.nlpsol(plugin, plugin, nlp, shared | options))
    solver.inputs["lbx"][:], solver.inputs["ubx"][:] = graph.lower, graph.upper
    solver.inputs["ubg"][:] = np.where(graph.equality, 0, np.inf)

    def solve(x0: np.ndarray, p: np.ndarray) -> tuple[bool, float, int, float]:
        solver.inputs["x0"][:], solver.inputs["p"][:] = graph.arrange(x0, p), p
        began = time.perf_counter()
        solver.call()
        seconds = time.perf_counter() - began
        stats = solver.buffer.stats()
        return stats["success"], solver.outputs["f"][0], stats["iter_count"], seconds

    return solve


def ipopt(graph: Graph) -> Solve:
    """IPOPT with exact sparse derivatives."""
    options = {"tol": TOLERANCE, "print_level": 0, "sb": "yes"}
    return _nlpsol("ipopt", graph, {"ipopt": options})


def fatrop(graph: Graph, compiled: bool = False) -> Solve:
    """Fatrop, which finds the stages of a graph that has them."""
    options = {
        # A higher limit solves no more members, and lets the failures take much of its time.
        "fatrop": {"tol": TOLERANCE, "print_level": 0, "max_iter": 100},
        "structure_detection": "auto" if graph.staged else "none",
    }
    return _nlpsol("fatrop", graph, options, compiled)


def sqp(graph: Graph, tuning: dict[str, Any]) -> Solve:
    """CasADi's SQP method, with its functions compiled to C."""
    quiet = {"print_header": False, "print_iteration": False, "print_status": False}
    # A QP that fails still gives a step, and the line search may recover from it.
    subproblem = {"error_on_fail": False}
    if tuning["qpsol"] == "qrqp":
        subproblem |= {"print_header": False, "print_iter": False, "print_info": False}
    options = {"tol_pr": TOLERANCE, "tol_du": TOLERANCE, "qpsol_options": subproblem}
    return _nlpsol("sqpmethod", graph, options | quiet | tuning, compiled=True)


def slsqp(graph: Graph) -> Solve:
    """SciPy's SLSQP, with values and exact derivatives from the graph."""
    kinds = {
        "eq": np.flatnonzero(graph.equality),
        "ineq": np.flatnonzero(~np.array(graph.equality)),
    }
    values = {"f": graph.f} | {kind: graph.g[rows.tolist()] for kind, rows in kinds.items()}

    def evaluator(expression: ca.SX, p: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        # CasADi stores by columns, so the transpose arrives in NumPy's order.
        dense = ca.densify(expression.T)
        function = _InPlace(ca.Function("f", [graph.x, graph.p], [dense], ["x", "p"], ["out"]))
        out = function.outputs["out"].reshape(expression.shape).squeeze()

        def evaluate(x: np.ndarray) -> np.ndarray:
            function.inputs["x"][:], function.inputs["p"][:] = x, p
            function.call()
            return out.copy()

        return evaluate

    params = np.zeros(graph.p.numel())
    value = {name: evaluator(rows, params) for name, rows in values.items()}
    slope = {name: evaluator(ca.jacobian(rows, graph.x), params) for name, rows in values.items()}
    setup = {
        "jac": slope["f"],
        "bounds": scipy.optimize.Bounds(graph.lower, graph.upper),
        "constraints": [{"type": kind, "fun": value[kind], "jac": slope[kind]} for kind in kinds],
        "options": {"ftol": TOLERANCE, "maxiter": 500},
    }

    def solve(x0: np.ndarray, p: np.ndarray) -> tuple[bool, float, int, float]:
        params[:] = p
        began = time.perf_counter()
        found = scipy.optimize.minimize(value["f"], x0, method="SLSQP", **setup)
        return found.success, found.fun, found.nit, time.perf_counter() - began

    return solve


def time_peer(peer: str, workload: Workload, count: int, repeats: int) -> Throughput:
    """Solve the first `count` members of a standard workload; each counts at its quickest."""
    began = time.perf_counter()
    graphs = {"hs71": hs71, "arm": arm, "steer": lambda: steer(staged=peer.startswith("fatrop"))}
    peers = {
        "ipopt": ipopt,
        "fatrop": fatrop,
        "fatrop-c": lambda graph: fatrop(graph, compiled=True),
        "sqp-c": lambda graph: sqp(graph, SQP_OPTIONS[workload.name]),
        "slsqp": slsqp,
    }
    solve = peers[peer](graphs[workload.name]())
    setup_seconds = time.perf_counter() - began
    with precision(np.float64), jax.default_device(jax.devices("cpu")[0]):
        x0s, params = jax.device_get(workload.sample(count, np.float64))
    members = list(zip(x0s.reshape(count, -1), params, strict=True))
    outcomes = np.array([[solve(*member) for member in members] for _ in range(repeats)], float)
    success, value, iterations, _ = outcomes[0].T
    seconds = float(outcomes[..., 3].min(axis=0).sum())
    return Throughput(success.astype(bool), value, iterations, seconds, setup_seconds)
