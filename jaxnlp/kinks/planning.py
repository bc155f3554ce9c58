"""Whether the interior point handles a problem's kinks, and with what algebra."""

from dataclasses import replace

import jax
import numpy as np

from jaxnlp._jax.sparsity.detection import jacobian_pattern
from jaxnlp._jax.sparsity.facts import NoStructure, links
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.derivatives import DenseDerivatives
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.one_mode import is_plain
from jaxnlp.core.program import DENSE_LIMIT
from jaxnlp.kinks.certificate import certificate_size
from jaxnlp.kinks.hessian import RoundedKinks
from jaxnlp.kinks.memory import Seen
from jaxnlp.kinks.model import Model, flattened
from jaxnlp.kinks.stiffness import DenseKinks, SparseKinks
from jaxnlp.sparse.algebra import Sparse
from jaxnlp.sparse.costs import SWEEP_TIME, UPDATE_TIME, dense_time
from jaxnlp.sparse.derivatives import ColouredDerivatives

# A function with none of these has no kink to find.
SUSPECTS = frozenset("abs clamp max min pow reduce_max reduce_min select_n sqrt".split())


def with_kinks(problem: FlatProblem, algebra: Algebra, sparse: Sparse) -> Algebra:
    """The algebra that was chosen for the problem, extended to its kinks if it has any.

    They are left as they are without second derivatives, or if their Jacobian would not fit.
    """
    usable = is_plain(problem.primitives) and not algebra.hessian.quasi_newton
    if not usable or SUSPECTS.isdisjoint(problem.primitives):
        return algebra
    model = Model(problem)
    if not model.groups:
        return algebra
    rows = problem.num_eq + problem.num_ineq + sum(g.number * g.width for g in model.groups)
    size = certificate_size(model.groups)
    fits = Algebra().footprint(problem.size, rows) <= DENSE_LIMIT
    if isinstance(algebra.derivatives, ColouredDerivatives):
        most = dense_time(problem.size, rows) if fits and sparse == "auto" else np.inf
        try:
            return replace(_sparse(problem, model, algebra, most), certificate=size)
        except NoStructure:
            pass
    if not fits:
        return algebra
    hessian = RoundedKinks(algebra.hessian, model.groups, DenseDerivatives())
    return Algebra(kkt=DenseKinks(model.groups), hessian=hessian, certificate=size)


def _sparse(problem: FlatProblem, model: Model, algebra: Algebra, most: float) -> Algebra:
    """It raises `NoStructure` if an iteration is estimated to take longer than `most`."""
    derivatives = algebra.derivatives
    assert isinstance(derivatives, ColouredDerivatives)

    size, blank = (
        problem.size,
        lambda: [Seen.blank(group, problem.dtype).held for group in model.groups],
    )
    leaves, treedef = jax.tree.flatten(jax.eval_shape(blank))
    flat = lambda x, *leaves: flattened(model.held(treedef.unflatten(leaves), x)[1])
    pattern = jacobian_pattern(flat, jax.ShapeDtypeStruct((size,), problem.dtype), *leaves)
    if UPDATE_TIME * pattern.nnz**2 / pattern.shape[0] / 2 > most:
        raise NoStructure("its kinks depend on most of the variables")
    own = ColouredDerivatives(links(np.zeros(0), np.zeros(0), (size, size)), pattern)
    kkt = SparseKinks(model.groups, derivatives.hessian, derivatives.jacobian, own.jacobian)
    if kkt.time + SWEEP_TIME * (derivatives.sweeps + own.sweeps) * sum(pattern.shape) > most:
        raise NoStructure("dense matrices are estimated to be quicker")
    return replace(algebra, kkt=kkt, hessian=RoundedKinks(algebra.hessian, model.groups, own))
