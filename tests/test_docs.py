"""Runs the examples of README.md and docs/, each page from top to bottom in a folder of its own.

Python blocks share their names. A TOML block with [mesh], [time] and [equation] becomes case.toml, and is
checked; any other must hold tables of a case file. A comment on the line above a block changes this:

    <!-- fragment -->      the block is only parsed
    <!-- file: NAME -->    it is saved under that name
    <!-- run -->           its shell commands are run
"""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import dbfe_fem
from dbfe_fem.case.schema import Case

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block[0] or block[1] in ("python", "toml")]


def run_toml(text):
    tables = tomllib.loads(text).keys()
    assert tables <= Case.model_fields.keys()
    if tables >= {"mesh", "time", "equation"}:
        Path("case.toml").write_text(text, encoding="utf-8")
        assert dbfe_fem.check(dbfe_fem.load("case.toml", readings=False)).summary["mesh"]["cells"] > 0


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    for folder in ("demos", "meshes"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {"__name__": "__main__"}
    for marker, language, text in examples(page):
        if marker == "fragment":
            {"python": ast.parse, "toml": tomllib.loads}[language](text)
        elif marker.startswith("file: "):
            Path(marker.removeprefix("file: ")).write_text(text, encoding="utf-8")
        elif marker == "run":
            subprocess.run(["sh", "-ec", text], check=True, timeout=600)
        elif language == "toml":
            run_toml(text)
        elif language == "python":
            exec(compile(text, f"an example in {page.name}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", re.sub(r"`[^`\n]*`", "", prose))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_warning_is_on_a_page():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("dbfe_fem/**/*.py"))
    named = r'(?:Notice|\.note|_notice)\(\s*"(\w+)"|code, found, fact = \(?\s*"(\w+)"|"(\w+_rows?)": \('
    codes, text = {"".join(found) for found in re.findall(named, source)}, "".join(map(Path.read_text, PAGES))
    assert len(codes) > 40
    assert sorted(code for code in codes if f"`{code}`" not in text) == []


def test_the_notebook_runs_and_shows_the_report(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "demos/notebook.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT / "demos"}}).execute()
    shown = [
        output["data"] for cell in notebook.cells for output in cell.get("outputs", ()) if "data" in output
    ]
    assert any(
        "Verified" in data.get("text/html", "") and "Verdict: verified" in data["text/plain"]
        for data in shown
    )
