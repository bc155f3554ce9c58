"""JAX's internals stay in one package, and a release that changes them costs only speed."""

import ast
import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxnlp
from jaxnlp._jax.lanes import map_lanes
from jaxnlp._jax.mapping import put_off_by
from jaxnlp._jax.primitives import parameters
from jaxnlp._jax.sparsity.detection import jacobian_pattern
from jaxnlp._jax.ties import with_exact_ties
from jaxnlp._jax.tracing import equations

pytestmark = pytest.mark.releases
INTERNAL = re.compile(
    r"^(jaxlib|jax\.(_src|core|experimental|extend|interpreters|lib|make_jaxpr|__version))"
    r"|\.(jaxpr|eqns|primitive|aval|manual_axis_type)$|^(--)?xla_"
)


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_only_one_package_touches_the_internals():
    package = Path(jaxnlp.__file__).parent
    touching = {
        (path.relative_to(package).as_posix(), name)
        for path in package.rglob("*.py")
        for name in names_in(path)
        if INTERNAL.search(name) and not name.startswith("jaxnlp.")
    }
    assert touching
    assert {pair for pair in touching if not pair[0].startswith("_jax/")} == set()


def rolling(name, **params):
    """A linear primitive that rolls a vector, as some later JAX might define under this name."""
    primitive, roll = Primitive(name), lambda x, **_: jnp.roll(x, 1, -1)
    primitive.def_abstract_eval(lambda aval, **_: aval)
    primitive.def_impl(roll)
    mlir.register_lowering(primitive, mlir.lower_fun(roll, False))
    ad.defjvp(primitive, lambda dx, x, **params: primitive.bind(dx, **params))
    batching.fancy_primitive_batchers[primitive] = lambda _, arrays, axes, **params: (
        primitive.bind(jnp.moveaxis(arrays[0], axes[0], 0), **params),
        0,
    )
    return lambda x: primitive.bind(x, **params)


CHANGES = {
    "unknown": rolling("roll"),
    "a new parameter": rolling("neg", shift=1),
    "a renamed parameter": rolling("rev", along=(0,)),
    "a parameter that has gone": rolling("transpose"),
    "a parameter of a new type": rolling("slice", start_indices=1, limit_indices=1, strides=None),
    "a changed loop": rolling("scan", ft_in=None, ft_out=None),
    "a changed call": rolling("jit", body=None),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_primitive_takes_plain_vmap_and_a_dense_pattern(name):
    function = lambda x: CHANGES[name](x) * x[CHANGES[name](jnp.arange(4))]
    lanes = np.random.default_rng(0).normal(size=(4, 3))
    chex.assert_trees_all_close(jax.jit(map_lanes(function))(lanes), np.roll(lanes, 1, 0) ** 2)
    assert jacobian_pattern(CHANGES[name], np.zeros(4)).toarray().all()
    assert jacobian_pattern(lambda x: x[CHANGES[name](jnp.arange(4))], np.zeros(4)).nnz == 16


def test_this_release_leaves_no_primitive_of_a_solve_to_the_slow_path():
    problem = jaxnlp.Problem(
        lambda x: lax.scan(lambda total, v: (jnp.tanh(total + v), None), 0.0, x)[0], lower=0.0
    )
    traced = jax.make_jaxpr(lambda x0: jaxnlp.solve(problem, x0))(np.ones(3))
    (inside,) = filter(None, map(put_off_by, equations(traced)))
    unknown = {e.primitive.name for e in equations(inside) if parameters(e) is None}
    assert unknown <= {"platform_index"}


def test_a_model_without_maxima_is_not_rewritten():
    traced = jax.make_jaxpr(lambda x: lax.map(jax.jit(jnp.sin), x)[jnp.maximum(x.argmax(), 1)])
    jaxpr = traced(np.ones(3))
    assert with_exact_ties(jaxpr) is jaxpr
