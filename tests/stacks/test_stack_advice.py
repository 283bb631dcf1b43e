"""The advice of ``stack`` works when it is followed, and its words are those of ``solve``."""

import json
import re

import pytest


def record(cli, line):
    return json.loads(cli(f"{line} --json").stdout)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("stack --twists 0,56", "--twists 0,-4"),
        ("stack --twists 0,56,0", "--twists 0,-4,0"),
        ("stack --twists 120,124", "--twists 0,4"),
        ("sweep s.csv --twist 56,57", "--twist -4,-3"),
        ("sweep s.csv --twist 56:57:3", "--twist -4:-3:3"),
    ],
)
def test_advice_on_large_twists_keeps_every_value(cli, line, expected):
    assert re.search(r"give (--twists? [^ ]*\d)", cli(line, status=2).stderr)[1] == expected
    assert not record(cli, line.partition("--")[0] + expected)["warnings"]


def test_twists_of_both_kinds_get_no_single_model(cli):
    assert "stack file" in cli("stack --twists 0,58,58", status=2).stderr
    assert "split the range" in cli("sweep s.csv --twist 20:50:4", status=2).stderr


@pytest.mark.parametrize(
    ("line", "pattern"),
    [
        ("stack --twists 0,0,4", r"\((--offset \S+)\)"),
        ("stack --twists 0,0,4", r"\((--held \d)\)"),
        ("stack --twists 0,0,4 --stacking ABB --strain 0.3%", r"add (--strained \d)"),
        ("stack", r"give (--twists [\d.,]*\d)"),
        ("stack alternating", r"as (--twist [\d.]*\d)"),
        ("solve --twist 4 --supercell 2", r"such as (2x1)"),
    ],
)
def test_a_refusal_names_a_flag_that_ends_it(cli, line, pattern):
    advice = re.search(pattern, cli(line, status=2).stderr)[1]
    assert record(cli, f"{line.removesuffix(' 2')} {advice}")["energy"] < 0


def test_a_stack_past_the_limit_offers_a_limit_and_shorter_cells(cli):
    line = "stack --twists 4,0,5 --tolerance 1e-3 --max-grid-points 2000"
    message = cli(line, status=2).stderr
    points = re.search(r"max_grid_points=(\d+) \(--max-grid-points\)", message)[1]
    assert record(cli, f"{line} --max-grid-points {points}")["moire_cells"] == [16, 25]
    misfit = re.search(r"\(--max-misfit\).*\n.*\n +(\S+)", message)[1]
    assert record(cli, f"{line} --max-misfit {misfit}")["moire_cells"] == [1, 1]


@pytest.mark.slow
def test_the_exact_order_leads_to_the_whole_supermoire(cli):
    line = "stack helical --twist 9 --tolerance 1e-3"
    (warning,) = record(cli, line)["warnings"]
    line += " " + re.search(r"\((--twist-order exact)\)", warning)[1]
    misfit = re.search(r"\n +(\S+) +\d+ : \d+ +\d+ nm\n", cli(line, status=2).stderr)[1]
    whole = record(cli, f"{line} --max-misfit {misfit}")
    assert not whole["warnings"]
    assert whole["moire_cells"][0] == pytest.approx((180 / 3.14159 / 9) ** 2, rel=0.1)


def test_each_interface_has_its_own_legend(cli):
    text = cli("stack --model wse2-antiparallel --twists 0,4,0 --tolerance 1e-4").stdout
    for index in "01":
        name = re.search(rf"interface {index}: .*?(AB|BA) [^;]*\(2H\)", text)[1]
        row = re.search(rf"\n{index} .*AA .*", text)[0]
        areas = {key: float(x) for key, x in re.findall(r"(AB|BA) ([\d.]+)%", row)}
        assert max(areas, key=areas.get) == name


def test_solve_and_stack_print_the_same_areas(cli):
    areas = [
        re.search(r"AA [\d.]+%.*SP [\d.]+%", cli(line).stdout)[0]
        for line in ("solve --twist 2", "stack --twists 0,2")
    ]
    assert areas[0] == areas[1]


@pytest.mark.parametrize(
    ("line", "short", "plain"),
    [
        ("solve --twist 3 --solver taylor {} 1", "--order", "--series-order"),
        ("stack --twists 0,4 {} exact", "--order", "--twist-order"),
        ("stack --twists 0,4 {} 0", "--rigid", "--rigid-layers"),
        ("atoms a.xyz --twist 6 {}", "--rigid", "--unrelaxed"),
        ("bands --twist 4 --mesh 3 --hamiltonian dirac {}", "--rigid", "--unrelaxed"),
    ],
)
def test_a_flag_of_two_meanings_has_a_plain_name_for_each(cli, line, short, plain):
    assert record(cli, line.format(short)) == record(cli, line.format(plain))
