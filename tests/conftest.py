"""Settings for every test: float64, two CPU devices, and a folder of their own for programs."""

import gc
import os

import jax
import pytest

from benchmarks.harness.quick_compile import compile_quickly

# Tests run under XLA's default options, as users do. These compile too many fused loops for that,
# and run with the optimiser off, but for those marked `optimised`.
UNOPTIMISED = tuple(
    f"tests/{part}"
    for part in "batch explain integration scipy_interface/test_minimize sensitivity solvers "
    "kinks sparse test_covariance".split()
)
_GIVEN_FLAGS = os.environ.get("XLA_FLAGS", "")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes millions of objects. Collecting them often, or noting where each came from, is slow.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


def _compiling(optimised):
    """For this process, and for those that a test starts."""
    jax.devices()  # XLA has then read its flags, and the ones below reach only other processes.
    before = jax.config.values["jax_disable_most_optimizations"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", _GIVEN_FLAGS)
        if not optimised:
            compile_quickly()
        jax.config.update("jax_disable_most_optimizations", not optimised)
        yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="module", autouse=True)
def options_of_the_module(request):
    yield from _compiling(not request.node.nodeid.startswith(UNOPTIMISED))


@pytest.fixture(autouse=True)
def options_of_the_test(request):
    if request.node.get_closest_marker("optimised") and request.node.nodeid.startswith(UNOPTIMISED):
        jax.clear_caches()
        yield from _compiling(True)
    else:
        yield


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
