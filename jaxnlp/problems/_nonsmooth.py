"""Classic nonsmooth problems for the method of Mifflin (1977), whose paper has no examples.

Each `paper_value` is the value known from the literature.
"""

from collections.abc import Callable
from functools import partial
from math import sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.problem import Problem
from jaxnlp.problems._entry import define
from jaxnlp.problems._notation import formula, like
from jaxnlp.problems._shared import rosen_suzuki, rosen_suzuki_ineq
from jaxnlp.problems._tables import SHOR_CENTRES

_classic = partial(
    define, source="Makela and Neittaanmaki (1992); Luksan and Vlcek (2000)", tags=["convex"]
)


def _largest(pieces: Callable[..., list[Array]]) -> Callable[[Array], Array]:
    """The pointwise maximum of smooth pieces written in x1, x2, ..."""
    return lambda x: jnp.max(formula(pieces)(x))


def _ql(x: Array) -> Array:
    return x @ x + 10 * jnp.max(like(x, [0, 4, 6]) - like(x, [[0, 0], [4, 1], [1, 2]]) @ x)


def _penalised_rosen_suzuki(x: Array) -> Array:
    return rosen_suzuki(x) + 10 * jnp.maximum(jnp.max(-rosen_suzuki_ineq(x)), 0)


def _shor(x: Array) -> Array:
    weights = like(x, [1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5])
    return jnp.max(weights * jnp.sum((x[None, :] - like(x, SHOR_CENTRES)) ** 2, axis=1))


def _maxquad() -> Problem:
    """The largest of five quadratics, made convex by diagonal dominance."""
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    above = np.triu(np.exp(i / j) * np.cos(i * j) * np.sin(k), 1)
    off_diagonal = above + above.mT
    diagonal = i * np.abs(np.sin(k)) / 10 + np.abs(off_diagonal).sum(axis=2, keepdims=True)
    quadratic = off_diagonal + diagonal * np.eye(10)
    linear = (np.exp(i / k) * np.sin(i * k))[:, :, 0]
    return Problem(lambda x: jnp.max((like(x, quadratic) @ x - like(x, linear)) @ x))


def _wolfe(x: Array) -> Array:
    x1, x2 = x
    in_cone = x1 > jnp.abs(x2)
    # The inner `where` keeps the infinite slope of the root at the origin out of the gradient.
    norm = 5 * jnp.sqrt(jnp.where(in_cone, 9 * x1**2 + 16 * x2**2, 1))
    return jnp.where(in_cone, norm, 9 * x1 + 16 * jnp.abs(x2) - jnp.minimum(x1, 0) ** 9)


ENTRIES = (
    _classic(
        "nonsmooth_cb2",
        Problem(
            _largest(
                lambda x1, x2: [x1**2 + x2**4, (2 - x1) ** 2 + (2 - x2) ** 2, 2 * jnp.exp(x2 - x1)]
            )
        ),
        x0=[1, -0.1],
        optimum=1.952224493871,
        x_optimum=[1.13903765199266, 0.899559938395393],
        paper_value=1.9522245,
    ),
    _classic(
        "nonsmooth_cb3",
        Problem(
            _largest(
                lambda x1, x2: [x1**4 + x2**2, (2 - x1) ** 2 + (2 - x2) ** 2, 2 * jnp.exp(x2 - x1)]
            )
        ),
        x0=[2, 2],
        optimum=2,
        x_optimum=[1, 1],
        paper_value=2,
    ),
    _classic(
        "nonsmooth_dem",
        Problem(_largest(lambda x1, x2: [5 * x1 + x2, -5 * x1 + x2, x1**2 + x2**2 + 4 * x2])),
        x0=[1, 1],
        optimum=-3,
        x_optimum=[0, -3],
        paper_value=-3,
    ),
    _classic(
        "nonsmooth_ql",
        Problem(_ql),
        x0=[-1, 5],
        optimum=7.2,
        x_optimum=[1.2, 2.4],
        paper_value=7.2,
    ),
    _classic(
        "nonsmooth_lq",
        Problem(lambda x: -jnp.sum(x) + jnp.maximum(x @ x - 1, 0)),
        x0=[-0.5, -0.5],
        optimum=-1.414213562373,
        x_optimum=[0.707106781186548, 0.707106781186548],
        paper_value=-1.4142136,
    ),
    _classic(
        "nonsmooth_mifflin1",
        Problem(lambda x: -x[0] + 20 * jnp.maximum(x @ x - 1, 0)),
        x0=[0.8, 0.6],
        optimum=-1,
        x_optimum=[1, 0],
        paper_value=-1,
    ),
    _classic(
        "nonsmooth_mifflin2",
        Problem(lambda x: -x[0] + 2 * (x @ x - 1) + 1.75 * jnp.abs(x @ x - 1)),
        x0=[-1, -1],
        optimum=-1,
        x_optimum=[1, 0],
        paper_value=-1,
    ),
    _classic(
        "nonsmooth_rosen_suzuki",
        Problem(_penalised_rosen_suzuki),
        x0=[0, 0, 0, 0],
        optimum=-44,
        x_optimum=[0, 1, 2, -1],
        paper_value=-44,
        notes="An exact penalty function for cheung_hs43.",
    ),
    _classic(
        "nonsmooth_shor",
        Problem(_shor),
        x0=[0, 0, 0, 0, 1],
        optimum=22.60016209577,
        x_optimum=[
            1.12435101018662,
            0.979461599313655,
            1.47770775196426,
            0.920233485884858,
            1.12429158800484,
        ],
        paper_value=22.600162,
        notes="The last weight is 4.5 in some collections, with the same optimum.",
    ),
    _classic(
        "nonsmooth_maxquad",
        _maxquad(),
        x0=[1] * 10,
        optimum=-0.8414083345964,
        x_optimum=[
            -0.126256580774725,
            -0.0343783025620408,
            -0.00685719832698147,
            0.0263606582463379,
            0.0672949226897415,
            -0.278399500751994,
            0.0742186645446936,
            0.138524047837297,
            0.0840312231253324,
            0.0385803097727309,
        ],
        paper_value=-0.8414083,
    ),
    _classic(
        "nonsmooth_wolfe",
        Problem(_wolfe),
        x0=[3, 2],
        optimum=-8,
        x_optimum=[-1, 0],
        paper_value=-8,
    ),
    define(
        "nonsmooth_mad1",
        Problem(
            _largest(lambda x1, x2: [x1**2 + x2**2 + x1 * x2 - 1, jnp.sin(x1), -jnp.cos(x2)]),
            ineq=lambda x: jnp.sum(x, keepdims=True) - 0.5,
        ),
        source="Madsen and Schjaer-Jacobsen (1978)",
        x0=[1, 2],
        optimum=-0.3896595160972,
        x_optimum=[-0.400261857948619, 0.900261857948619],
        local_optima=[0.99811397423],
        paper_value=-0.38965952,
    ),
    define(
        "nonsmooth_rosen_suzuki_con",
        Problem(rosen_suzuki, ineq=lambda x: jnp.min(rosen_suzuki_ineq(x), keepdims=True)),
        source="After Rosen and Suzuki (1965)",
        x0=[0, 0, 0, 0],
        optimum=-44,
        x_optimum=[0, 1, 2, -1],
        paper_value=-44,
        tags=["convex"],
        notes="cheung_hs43, keeping only the least of its three constraints at each point.",
    ),
    define(
        "nonsmooth_rosenbrock_con",
        Problem(
            formula(lambda x1, x2: 8 * jnp.abs(x1**2 - x2) + (1 - x1) ** 2),
            ineq=formula(lambda x1, x2: [1 - jnp.maximum(sqrt(2) * x1, 2 * x2)]),
        ),
        source="After Curtis and Overton (2012)",
        x0=[-1, -1],
        optimum=0.08578643762691,
        x_optimum=[0.707106781186547, 0.5],
        paper_value=0.085786437626905,
        notes="The optimum lies on a kink of both functions. The start is not from the source.",
    ),
)
