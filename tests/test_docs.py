"""The examples in the docs run, and their links and names are whole."""

import doctest
import inspect
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import moire_relax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples(page, cli):
    names = {}
    for kind, title, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif kind == "pycon":
            example = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            assert not doctest.DocTestRunner().run(example, clear_globs=False).failed
            names = example.globs
        elif kind == "python":
            Path("example.py").write_text(code, encoding="utf-8")
            subprocess.run([sys.executable, "example.py"], check=True, timeout=120)
        elif kind == "console":
            line, _, output = code.partition("\n")
            assert cli(line.removeprefix("$ moire-relax ")).stdout == output
        elif kind == "sh":
            for line in re.findall(r"(?:^|bin/)moire-relax (.*)", code, re.MULTILINE):
                assert "Warning" not in cli(line).stderr
    plt.close("all")


@each_page
def test_links(page):
    for name, anchor in re.findall(
        r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r":: moire_relax\.(\w+)$", text, re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted(moire_relax.__all__)


def test_every_public_function_describes_its_parameters_and_what_it_returns():
    for value in (getattr(moire_relax, name) for name in moire_relax.__all__):
        if inspect.isfunction(value):
            text, signature = inspect.getdoc(value), inspect.signature(value)
            listed = re.findall(r"^    \**([a-z]\w*): ", text, re.MULTILINE)
            assert listed == list(signature.parameters), value
            assert ("Returns:" in text) == (signature.return_annotation != "None"), value


def test_one_command_draws_every_picture_that_the_pages_show():
    shown = {
        name for page in PAGES for name in re.findall(r"images/(.+?)\.png", page.read_text("utf-8"))
    }
    assert shown == {path.stem for path in (ROOT / "docs" / "images").iterdir()}
    drawn = runpy.run_path(str(ROOT / "docs" / "pictures.py"))["PICTURES"]
    assert {name.partition("tutorial-")[0] or "tutorial" for name in shown} == set(drawn)


def test_the_functions_that_hold_the_papers_equations_exist():
    text = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    names = re.findall(r"`([\w.]+:[\w.]+)`", text)
    assert len(names) > 20
    assert all(pkgutil.resolve_name(f"moire_relax.{name}") is not None for name in names)


def test_the_papers_figures_are_drawn(tmp_path):
    script = runpy.run_path(str(ROOT / "docs" / "paper_figures.py"))
    script["main"]([str(tmp_path), "--dpi", "20"], standalone_mode=False)
    listed = re.findall(r"`([\w.-]+\.png)`", (ROOT / "docs" / "paper.md").read_text("utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(listed)
