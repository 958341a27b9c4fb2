"""The examples run, and the manual's code gives the output that it shows."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import matplotlib
import pyomo.environ as pyo
import pytest

from tests.models import NAMES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("Agg")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for folder in ("examples", "benchmarks"):
        shutil.copytree(ROOT / folder, folder)
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "text":
            assert capsys.readouterr().out == code
        elif "-m venv" not in code:  # .ci/run runs the two commands that install
            assert subprocess.run(code, shell=True, check=True, capture_output=True).stdout


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    reliabilities = re.findall(r"reliability (\d\.\d+)", capsys.readouterr().out)
    assert min(map(float, reliabilities)) >= 0.8
    assert ("savefig" in example.read_text()) == (tmp_path / f"{example.stem}.png").exists()


@pytest.mark.parametrize("solver", NAMES)
def test_every_option_is_documented_with_its_default(solver):
    shared, *sections = (ROOT / "docs/methods.md").read_text().split("\n## ccp")
    (own,) = [text for text in sections if f"ccp{text}".startswith(f"{solver}\n")]
    text = own + shared + (ROOT / "docs/results.md").read_text()
    for option in fields(pyo.SolverFactory(solver).recipe.options):
        assert re.search(rf"`{option.name}` (\||is) `{re.escape(repr(option.default))}`", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
