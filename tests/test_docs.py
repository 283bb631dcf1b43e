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
from comparing import reads_as

import moire_relax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


class ToTheLastDigit(doctest.OutputChecker):
    """Accepts the output of an example if it differs from the page only by rounding."""

    def check_output(self, want, got, optionflags):
        return super().check_output(want, got, optionflags) or reads_as(got, want)


@each_page
def test_examples(page, cli):
    names = {}
    for kind, title, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif kind == "pycon":
            example = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            runner = doctest.DocTestRunner(ToTheLastDigit())
            assert not runner.run(example, clear_globs=False).failed
            names = example.globs
        elif kind == "python":
            Path("example.py").write_text(code, encoding="utf-8")
            subprocess.run([sys.executable, "example.py"], check=True, timeout=120)
        elif kind == "console":
            line, _, output = code.partition("\n")
            printed = cli(line.removeprefix("$ moire-relax ")).stdout
            assert reads_as(printed, output), f"{line} prints:\n{printed}"
        elif kind == "sh":
            for line in re.findall(r"(?:^|bin/)moire-relax (.*)", code, re.MULTILINE):
                assert "Warning" not in cli(line).stderr
    plt.close("all")


@pytest.mark.parametrize(
    ("printed", "shown", "is_accepted"),
    [
        ("energy  -2.64632484e-04 eV/Å²", "energy  -2.64632483e-04 eV/Å²", True),
        ("energy  -2.64632485e-04 eV/Å²", "energy  -2.64632483e-04 eV/Å²", False),
        ("energy  -2.64632483e-04 meV/Å²", "energy  -2.64632483e-04 eV/Å²", False),
        ("energy   -2.64632483e-04 eV/Å²", "energy  -2.64632483e-04 eV/Å²", False),
        ("gap 1.0e-03", "gap 9.9e-04", True),
        ("field  -0.00  28.05", "field   0.00  28.05", True),
        ("field  -28.05", "field   28.05", False),
        ("twist 1.050°", "twist 1.05°", False),
        ("Chern number 0", "Chern number 1", False),
        ("version 0.3.1", "version 0.3.0", False),
        ("error estimate  9.7e-11", "error estimate  1.2e-10", True),
        ("error estimate  3.0e-16", "error estimate  4.1e-14", True),
        ("error estimate  1.2e-07", "error estimate  1.2e-10", False),
        ("error estimate  5.1e-03", "error estimate  5.8e-03", False),
        ("stiffness  9.7e-11", "stiffness  1.2e-10", False),
        ("points  2 ok\nwrote  a.nc", "points  2 ok", False),
    ],
)
def test_a_page_may_differ_from_the_output_only_by_rounding(printed, shown, is_accepted):
    assert reads_as(printed, shown) == is_accepted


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


@pytest.mark.slow
def test_the_papers_figures_are_drawn(tmp_path):
    script = runpy.run_path(str(ROOT / "docs" / "paper_figures.py"))
    script["main"]([str(tmp_path), "--dpi", "20"], standalone_mode=False)
    listed = re.findall(r"`([\w.-]+\.png)`", (ROOT / "docs" / "paper.md").read_text("utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(listed)
