"""What programs are written against, and the direction of the package's imports."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxnlp
from jaxnlp import plot, problems

# A release may add to the end of a line, or add a line. It may not change what is here.
SIGNATURES = Path(__file__).with_name("public_signatures.txt").read_text().splitlines()
MODULES = {"jaxnlp": jaxnlp, "plot": plot, "problems": problems}
LAYERS = [
    {"_jax"},
    {"linalg"},
    {"core"},
    {"sparse", "runtime"},
    {"solvers", "kinks"},
    {"sensitivity", "monitor"},
    {"batch", "solve"},
    {"scipy_interface", "plot", "problems", "covariance"},
    {"explain", "benchmark"},
]


def signature(name, value):
    """The parameters' names, order and kinds; "=" marks one that has a default."""
    if value is jaxnlp.Status:
        return f"{name}({', '.join(f'{status.name}={status.value}' for status in value)})"
    parameters = [
        parameter.replace(
            annotation=parameter.empty,
            default=parameter.empty if parameter.default is parameter.empty else ...,
        )
        for parameter in inspect.signature(value).parameters.values()
    ]
    return f"{name}{inspect.Signature(parameters)}".replace("Ellipsis", "")


def public():
    return {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, module in MODULES.items()
        for name in module.__all__
    } | {
        f"jaxnlp.SemismoothBundle.{name}": getattr(jaxnlp.SemismoothBundle, name)
        for name in ("suboptimality", "distance_to_optimum")
    }


def test_the_public_signatures_are_kept():
    assert [signature(*item) for item in public().items()] == SIGNATURES


@pytest.mark.parametrize("name", public())
def test_a_public_name_has_its_own_docstring(name):
    text = public()[name].__doc__
    assert text and not re.match(r"\w+\(", text)


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
    listed = {path.split(".")[-1] for path in re.findall(r"^::: (\S+)", page, re.MULTILINE)}
    assert listed == {name for module in MODULES.values() for name in module.__all__}


def test_imports_run_one_way():
    package = Path(jaxnlp.__file__).parent
    layer_of = {part: index for index, parts in enumerate(LAYERS) for part in parts}
    upward = []
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = layer_of[path.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxnlp"):
                parts = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, part) for part in parts if layer_of[part] > own]
    assert upward == []


def test_the_core_has_no_import_circle():
    def imported(path):
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        return {name for n in nodes for name in (n.module, f"{n.module}.{n.names[0].name}")}

    paths = (Path(jaxnlp.__file__).parent / "core").glob("*.py")
    imports = {f"jaxnlp.core.{path.stem}": imported(path) for path in paths}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jaxnlp.core.hessians") < order.index("jaxnlp.core.flat")


def test_importing_changes_no_setting_and_loads_no_extra():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxnlp; "
        "assert dict(jax.config.values) == before; assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
