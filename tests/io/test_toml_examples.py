"""The TOML that we show is standard, and stack files read it."""

import re
import tomllib
from pathlib import Path

import pytest

from moire_relax import AccuracyWarning, InputError, Stack

DOCS = Path(__file__).parents[2] / "docs"


def stack_with(lines, folder):
    path = folder / "stack.toml"
    path.write_text(f'model = "carr-kaxiras"\n[[layer]]\n[[layer]]\n{lines}\n', encoding="utf-8")
    return Stack.load(path)


def test_the_docs_show_standard_toml():
    text = "\n".join(page.read_text("utf-8") for page in sorted(DOCS.glob("*.md")))
    blocks = re.findall(r"^```toml.*?\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    within_text = re.findall(r"`((?:offset|strain) = \[.*?\])`", text)
    assert len(blocks) >= 2 and len(within_text) >= 2
    for example in blocks + within_text:
        assert tomllib.loads(example)


@pytest.mark.parametrize("minus", ["-", "\u2212"])
def test_quotes_change_nothing(tmp_path, minus):
    quoted = f'twist_deg = "3/2"\noffset = ["1/3", "{minus}2 / 3"]\n'
    quoted += f'strain = ["0.3%", "{minus}0.05 %"]'
    stack = stack_with(quoted, tmp_path)
    assert stack == stack_with(quoted.replace('"', ""), tmp_path)
    top = stack.sheets[1]
    assert (top.twist_deg, top.offset) == (1.5, (1 / 3, -2 / 3))
    assert (top.strain.eps1, top.strain.eps2) == (0.003, -0.0005)


@pytest.mark.parametrize("text", ["1/0", "1/3/4", "1.5/3", "a third"])
def test_other_text_is_no_fraction(tmp_path, text):
    with pytest.raises(InputError, match=r"line 4: offset\[0\]"):
        stack_with(f'offset = ["{text}", 0]', tmp_path)


def test_the_advice_on_strains_is_standard_toml(tmp_path):
    with pytest.raises(InputError) as refusal:
        stack_with("strain = 0.005", tmp_path)
    with pytest.warns(AccuracyWarning) as caught:
        stack_with("twist_deg = 5\nstrain = [0.05, 0]", tmp_path)
    pair = re.search(r"such as (\[.*?\])", str(refusal.value))[1]
    meant = re.search(r"write (\S+);", str(caught[0].message))[1]
    for value, eps1 in ((pair, 0.005), (f"[{meant}, 0]", 0.0005)):
        assert tomllib.loads(line := f"twist_deg = 1\nstrain = {value}")
        assert stack_with(line, tmp_path).sheets[1].strain.eps1 == eps1
