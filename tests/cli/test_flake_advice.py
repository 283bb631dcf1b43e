"""The advice about a flake's atoms works when it is followed."""

from pathlib import Path

from following import ERROR, each, follow

FLAKE = "sample --disc 12A --on rigid --twist 3 --tolerance 0.05"
HEXAGON = f"{FLAKE} --sides 6 --edge zigzag"
#: A zigzag hexagon with n rings on each side has 6 n² atoms.
WRITTEN = {"atoms.flake_atoms": 150}
NO_HEIGHTS = "--model bare.py:model"
BARE = """import moire_relax as mr
layer = mr.Layer(13, 9, 2.46, atoms=[("Si", "A"), ("C", "B")])
model = mr.Bilayer(layer, layer, shells=(8e-4,))
"""


@each(
    (f"{FLAKE} --edge zigzag --atoms a.xyz", ERROR, "is for --sides", "--sides 6", WRITTEN),
    (f"{FLAKE} [--sides 4] --edge zigzag --atoms a.xyz", ERROR, "3 or 6", "--sides 6", WRITTEN),
    (f"{HEXAGON} --margin 2nm", ERROR, "is for --atoms", "--atoms a.xyz", {"atoms.margin": 20}),
    (f"{HEXAGON} --atoms a.xyz [--margin 2A]", ERROR, r"\((--margin \w+)\)", "{0}", WRITTEN),
    (f"{HEXAGON} --atoms a.xyz [--max-atoms 9]", ERROR, "--max-atoms", "--max-atoms 2e3", WRITTEN),
    (f"{HEXAGON} --atoms a.unknown", ERROR, "(--format extxyz)", "{0}", WRITTEN),
    (f"{HEXAGON} {NO_HEIGHTS} --atoms a.xyz", ERROR, r"\((--spacing \S+)\)", "{0}", WRITTEN),
    (f"{HEXAGON} [--slide 1,0] --atoms a.xyz", ERROR, "one solve", "", WRITTEN),
)
def test_advice_on_a_flakes_atoms(cli, case):
    Path("bare.py").write_text(BARE)
    follow(cli, case, {}, 1e-9)
