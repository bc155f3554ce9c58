"""Running a benchmark's code on the jaxnlp of another commit."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks.harness.timing import RESULTS

ROOT = Path(__file__).resolve().parents[2]


def checkout(commit: str) -> Path:
    """A folder that holds the package as it was at a commit; or that folder, if one is named."""
    if Path(commit, "jaxnlp", "__init__.py").is_file():
        return Path(commit).resolve()
    git = lambda *words: subprocess.check_output(["git", *words], cwd=ROOT)
    name = git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    folder = (RESULTS / "checkouts" / name).resolve()
    if not folder.exists():
        draft = folder.with_suffix(".part")
        with tarfile.open(fileobj=io.BytesIO(git("archive", name, "jaxnlp"))) as archive:
            archive.extractall(draft, filter="data")
        draft.rename(folder)
    return folder


def python_in(folder: Path, program: str) -> list[str]:
    """The command that runs a program with that folder's jaxnlp, and today's benchmarks."""
    # An older package lacks `jaxnlp.benchmark`, which those import.
    prelude = (
        f"import sys; sys.path[:0] = {[str(folder), str(ROOT)]!r}; "
        f"import jaxnlp; jaxnlp.__path__.append({str(ROOT / 'jaxnlp')!r}); "
        f"sys.path.remove({str(folder)!r})"
    )
    return [sys.executable, "-c", f"{prelude}; {program}"]
