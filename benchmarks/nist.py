"""NIST's nonlinear regressions beside SciPy's `least_squares`: `python -m benchmarks.nist`.

The models, data and two starts of each are those of `sif2jax`, which has the residuals of 21 of the
27. A run counts if it reports success at the certified sum of squares. There its covariance
is set beside that of `curve_fit`. Results are kept as they come, and a second run measures only
what is missing.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import curve_fit, least_squares

import jaxnlp
from benchmarks.cutest.loading import source_class
from benchmarks.harness.quick_compile import compile_quickly
from benchmarks.harness.timing import RESULTS, print_table

# The residual sums of squares in NIST's Statistical Reference Datasets.
CERTIFIED = {
    "BENNETT5": 5.2404744073e-04,
    "BOXBOD": 1.1680088766e03,
    "ECKERLE4": 1.4635887487e-03,
    "ENSO": 7.8853978668e02,
    "GAUSS1": 1.3158222432e03,
    "GAUSS2": 1.2475282092e03,
    "GAUSS3": 1.2444846360e03,
    "KIRBY2": 3.9050739624e00,
    "LANCZOS1": 1.4307867721e-25,
    "LANCZOS2": 2.2299428125e-11,
    "LANCZOS3": 1.6117193594e-08,
    "MGH09": 3.0750560385e-04,
    "MGH10": 8.7945855171e01,
    "MGH17": 5.4648946975e-05,
    "MISRA1A": 1.2455138894e-01,
    "MISRA1B": 7.5464681533e-02,
    "MISRA1C": 4.0966836971e-02,
    "MISRA1D": 5.6419295283e-02,
    "NELSON": 3.7976833176e00,
    "RAT42": 8.0565229338e00,
    "RAT43": 8.7864049080e03,
}
RELATIVE, ABSOLUTE = 1e-6, 1e-20  # the second is for Lanczos1, whose residuals are rounding


def load(name: str) -> tuple[Callable[[jax.Array], jax.Array], list[np.ndarray]]:
    """The residuals, and the starts."""
    kind = source_class(f"_nonlinear_equations.{name.lower()}", name)
    source = kind()
    starts = [np.asarray(kind(y0_iD=k).y0, float) for k in sorted(source.provided_y0s)]
    return lambda x: source.constraint(x)[0], starts


def reaches(name: str, success: Any, half_sum: Any) -> bool:
    """Whether a run ended in success at the certified fit."""
    miss = abs(2 * float(half_sum) - CERTIFIED[name])
    return bool(success) and miss <= RELATIVE * CERTIFIED[name] + ABSOLUTE


def covariance_error(problem: jaxnlp.Problem, found: Any, values: Any, slopes: Any) -> float:
    """The largest relative difference from an entry of `curve_fit`'s matrix, from the same point.

    Residuals that are mere rounding give no variance to compare, so there both take it to be 1.
    """
    model, jacobian = (lambda _, *p, f=f: f(np.array(p)) for f in (values, slopes))
    zeros, exact = np.zeros_like(values(found.x)), bool(2 * found.value <= ABSOLUTE)
    theirs = curve_fit(model, zeros, zeros, found.x, jac=jacobian, absolute_sigma=exact)[1]
    ours = jaxnlp.covariance(problem, found, absolute_sigma=exact)
    return float(np.max(np.abs(ours / theirs - 1)))


def run(name: str, hessian: Any) -> dict[str, list[Any]]:
    """Both solvers from each start. SciPy has its defaults, and the exact Jacobian."""
    residuals, starts = load(name)
    problem, solver = jaxnlp.Problem.least_squares(residuals), jaxnlp.InteriorPoint(hessian=hessian)
    ours = [jaxnlp.solve(problem, x0, solver=solver) for x0 in starts]
    functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    values, slopes = (lambda x, f=f: np.array(f(x)) for f in functions)
    with np.errstate(all="ignore"):
        theirs = [least_squares(values, x0, slopes) for x0 in starts]
    return {
        "jaxnlp": [reaches(name, found.success, found.value) for found in ours],
        "SciPy": [reaches(name, found.success, found.cost) for found in theirs],
        "covariance": [
            covariance_error(problem, found, values, slopes)
            for found in ours
            if reaches(name, found.success, found.value)
        ],
    }


def main() -> None:
    """Parse the command line, run, and print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nist", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=CERTIFIED, default=list(CERTIFIED))
    add("--hessian", choices=["auto", "exact", "gauss_newton", "lbfgs"], default="auto")
    add("--output", type=Path, default=RESULTS / "nist", help="the directory that keeps results")
    options = parser.parse_args()
    compile_quickly()
    jax.config.update("jax_enable_x64", True)

    options.output.mkdir(parents=True, exist_ok=True)
    found = {}
    for name in options.problems:
        path = options.output / f"{name}-{options.hessian}.json"
        if not path.exists() or "covariance" not in path.read_text():
            path.write_text(json.dumps(run(name, options.hessian)) + "\n")
        found[name] = json.loads(path.read_text())
    found["All"] = {key: sum((row[key] for row in found.values()), []) for key in found[name]}
    rows = [
        {
            "Problem": name,
            **{key: f"{sum(row[key])}/{len(row[key])}" for key in ("jaxnlp", "SciPy")},
            "Covariance, off curve_fit's by": f"{np.max(row['covariance'] or [np.nan]):.0e}",
        }
        for name, row in found.items()
    ]
    print_table("Starts from which the certified fit is reached", rows)


if __name__ == "__main__":
    main()
