"""Each page's Python blocks run in order and print what it shows, and its links lead somewhere."""

import re
from pathlib import Path

import jax
import pytest

from tests.support.marks import quick_only

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.DOTALL | re.M)


@pytest.mark.parametrize("name", quick_only(list(filter(blocks, PAGES)), ["README.md"]))
def test_the_code_runs(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    # A page starts as a user's program does, in float32, and may switch for itself.
    jax.config.update("jax_enable_x64", False)
    try:
        for block in blocks(name):
            exec(compile(block, name, "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", True)
    printed = capsys.readouterr().out
    for output in blocks(name, "output"):
        assert output in printed


@pytest.mark.parametrize("name", PAGES)
def test_the_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", PAGES[name].read_text())
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
