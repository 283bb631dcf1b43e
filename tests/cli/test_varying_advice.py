"""The advice on --set and --over works when it is followed."""

from following import ERROR, each, follow

SWEEP = "sweep --twist 3 s.nc"
TWO_MODULI = {"axes.shear_modulus": [7.0, 9.0]}


@each(
    ("solve --twist 3 [--set shear_modulus]", ERROR, r"write it like (\S+)\.", "--set {0}",
     {"model": "CarrKaxiras with shear_modulus=8"}),
    ("solve --twist 3 --model graphene-hbn [--set shear_modulus=8]", ERROR, r"\((--set \S+)\)",
     "{0}", {"model": "graphene-hbn with top_shear_modulus=8"}),
    (f"{SWEEP} [--over adhesion-scale]", ERROR, r"write it like (\S+)\.", "--over {0}",
     {"axes.adhesion_scale": [0.5, 1.0, 2.0]}),
    (f"{SWEEP} --over shear_modulus=7,9 [--set shear_modulus=8]", ERROR, "give one of them", "",
     TWO_MODULI),
    (f"{SWEEP} [--over shear_modulus=7 --over shear_modulus=9]", ERROR, "in one list",
     "--over shear_modulus=7,9", TWO_MODULI),
)  # fmt: skip
def test_varying(cli, case):
    follow(cli, case, {}, rel=1e-12)
