"""The summary of a solve says what a reader will take it to say."""

import json
import pydoc
import re

import pytest
from comparing import shows
from reference_values import CK

from moire_relax import Bilayer, InputError, RelaxationResult, load_model, relax


def test_a_thin_cell_gets_the_lengths_that_a_microscope_sees(cli):
    text = cli("solve --twist 0.5 --strain 2% --tolerance 1e-3").stdout
    rows = [re.search(f"{title} +(.*?) Å", text)[1] for title in ("moiré lengths", "AA sites")]
    moire, between_sites = ([float(x) for x in row.split(",")] for row in rows)
    assert moire == pytest.approx([4764, 1881, 2886], abs=0.5)
    assert between_sites == pytest.approx([472, 914, 1022], abs=0.5)
    assert "leaves out the applied strain" in text
    assert "AA sites" not in cli("solve --twist 2").stdout


def test_unequal_domains_are_given_apart(cli):
    model = load_model("mos2-antiparallel")
    result = relax(model, model.geometry(0.5))
    energies = {name: model.adhesion(result.stacking(result.point(name))) for name in ("AB", "BA")}
    areas = result.stacking_areas(apart=True)
    assert energies["BA"] < energies["AB"]
    assert areas["BA"] > 10 * areas["AB"]
    assert result.stacking_areas()["AB"] == pytest.approx(0.70, abs=0.01)
    assert shows(cli("solve --model mos2-antiparallel --twist 0.5").stdout, f"BA {areas['BA']:.1%}")
    equal = relax(CK, CK.geometry(1)).stacking_areas(apart=True)
    assert equal["AB"] == pytest.approx(equal["BA"], abs=2e-4)


def test_graphenes_poisson_ratio_is_not_lent_in_silence(cli):
    line = "solve --model mos2-parallel --twist 3 --strain 1% --json"
    flags = ("", "--poisson model", "--poisson 0.16")
    default, own, stated = (json.loads(cli(f"{line} {flag}").stdout) for flag in flags)
    assert "this model's is 0.225" in default["warnings"][0]
    assert default["geometry"] == stated["geometry"]
    assert own["geometry"]["strain"]["eps2"] == pytest.approx(-0.00225, rel=1e-3)
    assert own["warnings"] == stated["warnings"] == []


def test_a_bare_strain_that_looks_like_a_percentage(cli):
    assert "If 0.1% was meant" in cli("solve --twist 5 --strain 0.1").stderr
    assert not cli("solve --twist 5 --strain 10%").stderr
    assert not cli("solve --twist 5 --strain 0.01").stderr


def test_a_refusal_for_size_advises_only_what_works(cli):
    message = cli("solve --twist 0.229183 --strain 1%", status=2).stderr
    assert "nearly singular" in message
    assert "0.2292°" in message
    assert "--max-grid-points" not in message
    message = cli("solve --twist 0.2 --max-grid-points 5000", status=2).stderr
    advice = re.findall(r"=([\de.-]+) \((--[\w-]+)\)", message)
    assert len(advice) == 2
    for value, flag in advice:
        cli(f"solve --twist 0.2 --max-grid-points 5000 {flag} {value}")


def test_a_result_explains_itself(strained):
    assert shows(repr(strained), "energy=-2.64632483e-04, zeta=(0.21637,")
    assert "each shell's mean" in pydoc.render_doc(RelaxationResult.zeta)
    assert "equivalent homobilayer" in pydoc.render_doc(Bilayer.shear_modulus)
    for points in ("AA", ["AA", "AB"]):
        with pytest.raises(InputError, match=r"result\.point"):
            strained.max_shear(points)
