"""The summary of ``bands``, and a sweep's table, say all that shaped their numbers."""

import csv
import json
from pathlib import Path

from numpy.testing import assert_allclose

from moire_relax.bands.patches import Patches

QUICK = "--hamiltonian dirac --mesh 6 --no-stability"


def rows(outcome, title):
    lines = [line for line in outcome.stdout.splitlines() if line.startswith(f"{title}  ")]
    return [line.removeprefix(title).strip() for line in lines]


def test_each_layers_strain_and_every_changed_setting(cli):
    flags = "--strain 0.3% --strained 1 --w-aa 0.05 --hbar-v 6 --w-ab 0.0975"
    outcome = cli(f"bands --twists 0,5,0 {flags} {QUICK}")
    assert rows(outcome, "strain") == ["ε1 = 0.3%, ε2 = -0.048%, φ = 0°, in layer 1"]
    assert rows(outcome, "settings") == ["hbar_v = 6 eV·Å, w_aa = 0.05 eV"]


def test_the_offsets_are_those_that_the_bands_used(cli):
    line = f"bands --twists 0,4,0 --offset 2:0.2,0.1 {QUICK}"
    slid = "(0.0000, 0.0000) at interface 1, slid from (0.2000, 0.1000)"
    assert rows(cli(line), "offset")[-1] == slid
    record = json.loads(cli(f"{line} --rigid --json").stdout)
    assert_allclose(record["offsets"], [[0, 0], [0.2, 0.1]])


def test_stability_tells_strains_and_offsets_too(cli):
    outcome = cli("stability --twists 0,5,0 --strain 0.3% --strained 1")
    assert rows(outcome, "strain")[0].endswith("in layer 1")
    assert rows(outcome, "offset") == ["(0.0000, 0.0000) at interfaces 0, 1, as given"]


def test_a_held_offset_is_told_as_held(cli):
    outcome = cli(f"bands --twists 0,5,0 --offset 2:0.2,0.1 --held 0,1 {QUICK}")
    assert rows(outcome, "offset")[-1] == "(0.2000, 0.1000) at interface 1, held"


def test_equal_closest_approaches_share_a_line(cli):
    outcome = cli("bands double-bilayer --twist 2.5 --hamiltonian dirac --cutoff 0.2 --mesh 9")
    (approach,) = rows(outcome, "closest approach")
    assert "at 6 points" in approach
    assert approach.endswith("a gap of 16.9 meV")


def test_a_dichalcogenides_own_numbers(cli):
    line = "bands --model mote2-parallel --twist 6 --count 1 --mesh 6 --no-stability"
    own = cli(f"{line} --parameters mass=0.6,w=0.01,v=0.01,psi_deg=-90")
    assert rows(own, "parameters") == ["your own: mass = 0.6, w = 0.01, v = 0.01, psi_deg = -90.0"]
    changed = cli(f"{line} --constants drop=0.02")
    assert rows(changed, "electrostatics") == ["in a permittivity of 1, drop = 0.02"]


def test_the_mesh_is_solved_once_and_its_errors_are_told(cli, monkeypatch):
    asked = []
    solve = Patches.levels_and_slopes

    def counted(patches, points, count, *others):
        asked.append(count)
        return solve(patches, points, count, *others)

    monkeypatch.setattr(Patches, "levels_and_slopes", counted)
    line = f"bands --twist 4 {QUICK} --mass 40,40 --count 2 --filling 5"
    errors = json.loads(cli(f"{line} --dos d.csv --json").stdout)["mesh_errors"]
    assert len(set(asked)) == 1
    assert list(errors) == ["edges", "fermi_level", "density_of_states"]
    (told,) = rows(cli(line), "mesh")
    assert told.startswith("6 × 6, with an error of ")
    assert f"{1e3 * errors['fermi_level']:.1g} meV in the Fermi level" in told


def test_a_sweeps_table_names_the_hamiltonian(cli):
    flags = "--hamiltonian dirac --mass 17 --w-aa 0.05 --also flat-bands"
    outcome = cli(f"sweep s.csv --twist 5 {flags}")
    (row,) = csv.DictReader(Path("s.csv").read_text("utf-8-sig").splitlines())
    assert row["hamiltonian"] == "DiracHamiltonian, mass = (17.0,), w_aa = 0.05"
    assert rows(outcome, "bands") == [row["hamiltonian"]]
