"""Programs are kept between runs, and only a sound one is ever used."""

import os
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp.runtime import disk, stages
from tests.support.halving import Halve
from tests.support.programs import compiled_names

KEY = b"key"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNLP_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


def compiles_afresh(data=1.0):
    """Whether a solve compiles once the memory is cleared. Its answer must be right either way."""
    jax.clear_caches()
    problem = jaxnlp.Problem(lambda x: jnp.sum((x - data) ** 2))
    with compiled_names() as names:
        found = jaxnlp.solve(problem, np.zeros(1), solver=Halve(max_iterations=0))
    assert found.value == np.sum(data**2)
    assert jax.typeof(found.x) == jax.typeof(np.zeros(1))
    return bool(names)


@pytest.mark.releases
def test_a_program_is_found_again_unless_its_file_is_damaged(folder):
    assert compiles_afresh() and not compiles_afresh()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert compiles_afresh() and not compiles_afresh()


@pytest.mark.exhaustive
@pytest.mark.releases
def test_other_constants_make_another_program(folder):
    data = np.arange(5000.0)
    assert compiles_afresh(data) and not compiles_afresh(data.copy())
    data[2500] = -1
    assert compiles_afresh(data)


@pytest.mark.exhaustive
@pytest.mark.parametrize("change", ["source", "release", "flags", "setting"])
def test_a_program_from_elsewhere_is_not_used(folder, monkeypatch, change):
    compiles_afresh()
    if change == "source":
        monkeypatch.setattr(stages, "SOURCE", b"edited")
    elif change == "release":
        monkeypatch.setattr(jax, "__version__", "9.9")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    with jax.threefry_partitionable(change != "setting"):
        assert compiles_afresh()


def test_a_file_is_not_read_if_altered_renamed_or_open_to_others(folder):
    disk.write(KEY, b"content")
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    assert disk.read(KEY) == b"content"
    (folder / (b"other".hex() + disk.SUFFIX)).write_bytes(whole)
    assert disk.read(b"other") is None
    for damaged in (b"", whole[:-1] + bytes([whole[-1] ^ 1])):
        path.write_bytes(damaged)
        assert disk.read(KEY) is None
    path.write_bytes(whole)
    path.chmod(0o666)
    assert disk.read(KEY) is None


def test_the_folder_is_bounded_and_loses_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 10_000)
    folder.mkdir()
    (folder / "notes.txt").write_bytes(bytes(20_000))
    for age in range(30):
        disk.write(key := bytes([age]), os.urandom(1000))
        os.utime(folder / (key.hex() + disk.SUFFIX), (age, age))
        assert disk.read(bytes([0])) is not None
    assert sum(path.stat().st_size for path in folder.glob("*" + disk.SUFFIX)) <= 10_000
    assert disk.read(bytes([1])) is None and disk.read(bytes([29])) is not None
    assert (folder / "notes.txt").exists()


@pytest.mark.exhaustive
def test_no_folder_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for setting in ("", str(tmp_path / "file" / "below")):
        monkeypatch.setenv("JAXNLP_CACHE_DIR", setting)
        assert compiles_afresh() and compiles_afresh()
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


SECOND_PROCESS = """
import jax, numpy as np, jaxnlp
from tests.support.programs import compiled_names
jax.config.update("jax_enable_x64", True)
problem = jaxnlp.Problem(lambda x: x @ x, eq=lambda x: x.sum() - 30)
with compiled_names() as names:
    found = jaxnlp.solve(problem, np.zeros(30))  # large enough to call LAPACK
assert found.success and np.allclose(found.x, 1)
print("advance" in names or "evaluate" in names)
"""


@pytest.mark.exhaustive
@pytest.mark.releases
def test_a_second_process_compiles_neither_the_method_nor_the_model(folder):
    run = lambda: subprocess.run([sys.executable, "-c", SECOND_PROCESS], capture_output=True)
    first, second = run(), run()
    assert (first.stdout, second.stdout) == (b"True\n", b"False\n"), second.stderr
    assert second.stderr == first.stderr
