"""Runs the examples in the README and the docs, each page from top to bottom in an empty folder."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT

from fegf.problem.keys import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```(python|toml|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(cli, page):
    if page.name == "gallery.md":
        cli("demo", "heat")
    if page.name == "README.md":
        shutil.copytree(ROOT / "meshes", "meshes")
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
        else:
            for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert program in ("fegf", "cp", "make", "pip")
                if program == "cp":
                    shutil.copy(*words)
                elif program == "fegf":
                    outcome = cli(*words)
                    assert (outcome.status, outcome.err) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_every_key_is_documented():
    text = (ROOT / "docs" / "problem-files.md").read_text("utf-8").replace(".NAME.", ".")
    assert [
        f"{table}.{key}"
        for table, keys in KEYS.items()
        for key in keys or ()
        if f"`{table}.{key}`" not in text
    ] == []
