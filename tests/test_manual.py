"""The examples of the README and the docs, the notebooks, and the installed package."""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import dualcomb as dc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
QUICK_NOTEBOOKS = ("quick-start", "ornstein-uhlenbeck")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for block in blocks(page, "python"):
        if block.startswith(">>>"):
            test = doctest.DocTestParser().get_doctest(block, names, page.name, page.name, 0)
            assert runner.run(test, clear_globs=False).failed == 0
            names = test.globs
        else:
            exec(block, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]*)?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in dc.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(p, marks=[] if p.stem in QUICK_NOTEBOOKS else pytest.mark.slow)
        for p in NOTEBOOKS
    ],
    ids=lambda p: p.stem,
)
def test_notebook_is_stored_with_outputs_and_runs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells)
    assert any(cell.outputs for cell in cells)
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": tmp_path}}).execute()


def first_command():
    """The arguments of the README's first `dualcomb` command, and the output that it shows."""
    command = blocks(ROOT / "README.md", "sh")[0].rpartition("/dualcomb ")[2]
    return shlex.split(command), blocks(ROOT / "README.md", "text")[0]


def test_the_readmes_first_command(tmp_path):
    arguments, shown = first_command()
    command = [sys.executable, "-m", "dualcomb", *arguments]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == shown


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_elsewhere(source, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        wheel = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, target]
        subprocess.check_call(wheel)
        (target,) = tmp_path.glob("*.whl")
    subprocess.check_call([sys.executable, "-m", "venv", tmp_path / "venv"])
    subprocess.check_call([tmp_path / "venv/bin/pip", "install", "-q", target])
    arguments, shown = first_command()
    command = [tmp_path / "venv/bin/dualcomb", *arguments]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == shown
    assert list((tmp_path / "venv").glob("lib/*/site-packages/dualcomb/py.typed"))
