"""The twist from a density of full filling, in every command, and the advice of its refusals."""

import csv
import json
import math
import re
from pathlib import Path

import pytest
from following import ERROR, WARNING, each, follow

from moire_relax.stacks.result import load_result

TWIST = "geometry.twist_deg"
#: Graphene's density of full filling at 3°, 8θ²/(√3 a²), in cm⁻².
AT_3 = 8 * math.radians(3) ** 2 / (math.sqrt(3) * 2.46e-8**2)
DENSITY = f"--full-density {AT_3:.8g}"


@pytest.mark.parametrize(
    ("problem", "carriers"),
    [
        ("solve --strain 1% --phi 20", 4),
        ("solve --model graphene-hbn --strain 1% --poisson 0.16", 4),
        ("solve --model mote2-parallel --strain 1% --poisson model", 2),
        ("stack on-hbn --layers 2", 4),
        ("stack mono-bilayer --strain 1% --strained 0,1", 4),
        ("stack on-hbn --layers 1 --strain 1% --strained 0", 4),
    ],
)
def test_one_band_is_full_at_the_density(cli, problem, carriers):
    cli(f"{problem} --full-density -2e13 --tolerance 1e-3 --no-stability --save r.npz")
    area_in_square_cm = load_result("r.npz").layout.area * 1e-16
    assert carriers / area_in_square_cm == pytest.approx(2e13, rel=1e-9)


def test_a_sweep_takes_densities_as_its_twists(cli):
    cli(f"sweep s.csv --full-density {AT_3},{4 * AT_3}")
    rows = csv.DictReader(Path("s.csv").read_text("utf-8").splitlines())
    assert [float(row["twist_deg [degree]"]) for row in rows] == pytest.approx([3, 6])


def test_compare_takes_the_density(cli):
    record = json.loads(cli(f"compare {DENSITY} --solver cubic --json").stdout)
    assert record["geometry"]["twist_deg"] == pytest.approx(3)


@each(
    (f"solve {DENSITY} [--twist 2]", ERROR, "leave out it or --twist", "", {TWIST: 3}),
    (f"solve {DENSITY} [--lengths 5nm,5nm,5nm]", ERROR, "it or --lengths", "", {TWIST: 3}),
    ("solve [--full-density 3.37]", ERROR, r"such as (\S+)\.", "--full-density {0}",
     {TWIST: 1.20395}),
    ("solve [--full-density 3.37e16]", ERROR, r"such as (\S+);", "--full-density {0}",
     {TWIST: 1.20395}),
    ("solve --model graphene-hbn [--full-density 2e12]", ERROR, r"a twist of (\d)", "--twist {0}",
     {TWIST: 0}),
    (f"solve --model hbn-parallel [{DENSITY}]", ERROR, "Give (--twist),", "{0} 3", {TWIST: 3}),
    (f"sweep s.csv [{DENSITY}] --strain 0,0.1%", ERROR, "Give (--twist) in its place", "{0} 3",
     {"status.ok": 2}),
    ("solve --strain 5% --strain2 -5% --tolerance 1e-3 --no-stability [--full-density 1e13]",
     WARNING, r"one of (\S+)°", "--twist {0}", {TWIST: 1.9764}),
)  # fmt: skip
def test_advice(cli, case):
    follow(cli, case, {}, rel=1e-3)


def test_exact_order_is_refused(cli):
    line = f"stack mono-bilayer {DENSITY}"
    assert re.search("leave out --twist-order", cli(f"{line} --twist-order exact", ERROR).stderr)
    cli(line)
