"""Our detection and colouring of Jacobians beside asdex's, which the bench extra installs.

It shows why jaxnlp has its own: on some ordinary models asdex 0.5.1 loses the structure, and on
others it leaves entries out, which would give a wrong Newton step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from benchmarks.harness.timing import describe_machine, print_table
from benchmarks.models import batches
from jaxnlp._jax.sparsity.detection import jacobian_pattern
from jaxnlp.sparse.derivatives import ColouredDerivatives

SIZE = 300
Function = Callable[[Array], Array]


@jax.custom_jvp
def rounded(x: Array) -> Array:
    """Rounding, with the straight-through derivative."""
    return jnp.round(x)


rounded.defjvp(lambda x, dx: (rounded(*x), *dx))


def steer(x: Array) -> Array:
    problem, p = batches.steer(SIZE // 5).problem, np.ones(5)
    return jnp.append(*(rows(x.reshape(-1, 5), p) for rows in (problem.eq, problem.ineq)))


def two_selections(x: Array) -> Array:
    constant = np.arange(SIZE) % 3 == 0
    return jnp.append(jnp.where(constant, x**2, x[::-1]), jnp.where(x > 0, x**2, x[::-1]))


def small_solves(x: Array) -> Array:
    solve = lambda q: jnp.linalg.solve(jnp.outer(q, q) + jnp.eye(3), jnp.cos(q))
    return jax.vmap(solve)(x.reshape(-1, 3)).ravel()


MODELS: dict[str, Function] = {
    "steer": steer,
    "a dense row and a dense column": lambda x: jnp.append(x[0] * jnp.diff(x[1:]), jnp.sum(x)),
    "a scan over indices": lambda x: lax.map(lambda k: x[k] * x[k - 1], jnp.arange(SIZE)),
    "a linear solve in each stage": small_solves,
    "a custom derivative rule": rounded,
    "`where` on a constant, then on x": two_selections,
}


def compare(name: str, function: Function) -> dict[str, Any]:
    """What each finds of the entries that random points show, and the sweeps that it then takes."""
    import asdex

    points = np.random.default_rng(0).normal(size=(30, SIZE))
    jacobian = jax.jit(jax.jacfwd(function))
    seen = np.any([np.asarray(jacobian(x)) != 0 for x in points], axis=0)

    def describe(found: np.ndarray, sweeps: int) -> str:
        missed = np.sum(seen & ~found)
        return f"misses {missed:,}" if missed else f"{found.sum():,} in {sweeps} sweep(s)"

    pattern = jacobian_pattern(function, points[0])
    no_hessian = sparse.csr_array((SIZE, SIZE), dtype=bool)
    ours = describe(pattern.toarray(), ColouredDerivatives(no_hessian, pattern).sweeps)
    try:
        found = asdex.jacobian_sparsity(function, points[0])
        sweeps = asdex.jacobian_coloring_from_sparsity(found).num_colors
        theirs = describe(np.asarray(found.todense()) != 0, sweeps)
    except NotImplementedError:
        theirs = "raises an error"
    return {"Model": name, "Entries": int(seen.sum()), "jaxnlp": ours, "asdex": theirs}


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    print_table(f"Jacobians of {SIZE} variables", [compare(*item) for item in MODELS.items()])


if __name__ == "__main__":
    main()
