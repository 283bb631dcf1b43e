"""What a column's title is taken to say."""

import pytest

from moire_relax.io.titles import is_unusable, named_axes, parse_title, spaced_titles


@pytest.mark.parametrize(
    ("text", "axis", "length"),
    [
        ("x (nm)", "x", 10),
        ("Y[Å]", "y", 1),
        ("x/A", "x", 1),
        ("y_pm", "y", 0.01),
        ("x in µm", "x", 1e4),
        ("y position (in nm)", "y", 10),
        ("PosY (nm) (corrected)", "y", 10),
        ("x_cm (nm)", "x", 10),
        ("centroid_y", "y", None),
        ("x error (nm)", "", 10),
        ("x (nm) (-)", "x", 10),
        ("x (nm) (pm)", "x", None),
        ("index", "", None),
        ("A", "", None),
    ],
)
def test_the_axis_and_the_unit(text, axis, length):
    title = parse_title(text)
    assert (title.axis, title.length) == (axis, length)


@pytest.mark.parametrize(
    "text",
    [
        *("x (a.u.)", "x a.u.", "x/a", "x/a0", "x (a)", "x/a (nm)", "x_frac", "x in units of a"),
        *("x (10 nm)", "x (1e-9 m)", "x*10 (nm)", "x (nm) (x10)", "x/10 nm", "x_px", "x (mm)"),
    ],
)
def test_a_unit_of_no_one_size_is_no_length(text):
    title = parse_title(text)
    assert is_unusable(title.unit)
    assert title.length is None


@pytest.mark.parametrize("text", ["E (PBE)", "E (3R)", "E (eV/Å²)", "E (meV/A^2)"])
def test_a_remark_or_an_area_is_no_factor(text):
    assert not is_unusable(parse_title(text).unit)


def test_lengths_are_chosen_over_pixels():
    titles = [parse_title(text) for text in ("x (px)", "y (px)", "y (nm)", "x (nm)")]
    assert named_axes(titles) == [3, 2]


def test_a_sentence_is_not_cut_into_titles():
    assert spaced_titles("Scan (PBE) of graphene", 2) is None
    titles = ["id", "y position (nm)", "x position (nm)"]
    assert spaced_titles(" ".join(titles), 3) == titles
