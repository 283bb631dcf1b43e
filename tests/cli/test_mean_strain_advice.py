"""The advice on --mean-strain works when it is followed."""

from following import ERROR, WARNING, each, follow

STRETCHED = "atoms a.xyz --twists 0,6 --strain 1% --strained 0,1"
KEPT = {"mean_strain": True}


@each(
    (STRETCHED, WARNING, "(--mean-strain)", "{0}", KEPT),
    (f"{STRETCHED} --mean-strain --bending --tolerance 1e-3", ERROR, "(--fixed-cell)", "{0}", KEPT),
)
def test_mean_strain(cli, case):
    follow(cli, case, {}, rel=0)
