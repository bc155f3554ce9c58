"""Settings for every test: float64, two CPU devices, and quick unoptimised compilation."""

import gc
import os

import jax
import pytest

from benchmarks.harness.quick_compile import compile_quickly

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes millions of objects. Collecting them often, or noting where each came from, is slow.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_addoption(parser):
    parser.addoption(
        "--optimised",
        action="store_true",
        help="run the tests so marked, as XLA compiles for users",
    )


def pytest_configure(config):
    if not config.getoption("optimised"):
        compile_quickly()


def pytest_collection_modifyitems(config, items):
    """XLA reads its flags once in a process, so the two kinds of test cannot share one."""
    wanted = lambda item: bool(item.get_closest_marker("optimised")) == config.option.optimised
    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """The tests share their compiled programs with each other, and with nothing else."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ["JAXNLP_CACHE_DIR"] = str(folder / "programs")


@pytest.fixture(scope="module", autouse=True)
def few_programs():
    """Each compiled kernel takes memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
