"""Sweeps over numbers of the model, the band model, bending and the user's own functions."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import attrs
import numpy as np
import pytest
import xarray as xr
from comparing import assert_same_sweep, assert_same_values
from matplotlib.figure import Figure
from reference_values import CK

import moire_relax as mr
from moire_relax import InputError, sweep
from moire_relax.bands import choice
from moire_relax.minimise.watch import OUT_OF_TIME
from moire_relax.sweeps import plan
from moire_relax.sweeps.running import local_processes

FILES = Path(__file__).parent.parent / "files"
MOTE2 = mr.load_model("mote2-parallel")
SCALES = {"adhesion_scale": [0.5, 1, 2]}


class Echo:
    """A band model without cost, whose "bands" show the result and the numbers that it got."""

    error_estimate = 0.0

    def __init__(self, result, field=0.0, gate=0.0):
        self.numbers = [result.energy, field, gate]

    def flat_bands(self):
        return self.numbers


@attrs.frozen
class Logging(mr.Solver):
    """A solver that adds a line to a file for each solve, from any process."""

    path: str

    def solve(self, model, geometry):
        with open(self.path, "a", encoding="utf-8") as file:
            file.write(f"{geometry.twist_deg} {model.shells[0]}\n")
        return mr.relax(model, geometry)


def trilayer(model, twist_deg, strain, offset=0.0):
    sheets = [mr.Sheet(0), mr.Sheet(twist_deg), mr.Sheet(0, offset=(offset, offset))]
    return mr.Stack(sheets, model, held=[0, 1])


def bent(model, twist_deg, strain, **bending):
    return mr.Stack.alternating(model, twist_deg, layers=2, bending=mr.Bending(**bending))


def stopped(*arguments, after, **keywords):
    """Run a sweep until some points are done."""

    def stop(done, total):
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(*arguments, progress=stop, **keywords)


def resumed(*arguments, **keywords):
    """Return a sweep's dataset, and the number of points that its store had."""
    reports = []
    data = sweep(*arguments, progress=lambda done, _: reports.append(done), **keywords)
    return data, reports[0]


def test_scaling_the_adhesion_is_scaling_the_twist():
    """The relaxation depends on V / θ² alone, and the energy has the size of V."""
    data = sweep(CK, [1.5, 3], over={"adhesion_scale": [1, 4]}).squeeze()
    usual = data.sel(twist_deg=1.5, adhesion_scale=1)
    scaled = data.sel(twist_deg=3, adhesion_scale=4)
    np.testing.assert_allclose(scaled.zeta, usual.zeta, rtol=1e-6)
    assert scaled.energy.item() == pytest.approx(4 * usual.energy.item(), rel=1e-6)


def test_a_lattice_constant_reaches_the_geometry():
    data = sweep(CK, 3, over={"lattice_constant": [2.4, 2.64]})
    small, large = np.hypot(*data.position.sel(point="AB").squeeze().values.T)
    assert large / small == pytest.approx(1.1)
    assert data.lattice_constant.units == "angstrom"


def test_a_variable_that_only_some_values_have_is_kept():
    flat = CK.replace(height_aa=None, height_ab=None)
    data = sweep(flat, 3, over={"height_aa": [3.6, 3.8], "height_ab": 3.3})
    assert (data.corrugation.sel(point="AA").diff("height_aa") > 0).all()
    polar = CK.replace(sine_shells=(1e-4,))
    assert "BA" in sweep(polar, 3, over={"adhesion_scale": [0, 1]}).point


def test_a_sweep_without_further_axes_is_unchanged():
    data = sweep(CK, [3, 4], over={})
    assert_same_sweep(data, sweep(CK, [3, 4]))
    assert data.format_version == 1
    assert "over" not in data.attrs


@pytest.mark.parametrize("chunk_size", [None, 1, 7, 45, 1000])
@pytest.mark.parametrize("pool", [False, True])
def test_twenty_band_values_relax_each_geometry_once(tmp_path, chunk_size, pool):
    fields = np.linspace(0, 1, 20)
    log = tmp_path / "log"
    measured = []
    with ThreadPoolExecutor(2) as executor:
        data = sweep(
            CK,
            [3, 4],
            solver=Logging(str(log)),
            over={"field": fields, **SCALES, "gate": [5, 6]},
            observables=["flat-bands", {"once": lambda result: measured.append(result) or 1}],
            hamiltonian=Echo,
            chunk_size=chunk_size,
            executor=executor if pool else None,
        )
    solves = log.read_text().splitlines()
    assert len(solves) == len(set(solves)) == len(measured) == 6
    assert data.energy.dims[3:] == ("field", "adhesion_scale", "gate")
    assert (data.energy == sweep(CK, [3, 4], over=SCALES).energy).all()
    assert (data.flat_width == data.energy).all()
    assert (data.gap_below == data.field).all()
    assert (data.gap_above == data.gate).all()
    assert (data.once == 1).all()


@pytest.mark.slow
def test_processes_relax_each_geometry_once(tmp_path):
    log = tmp_path / "log"
    keywords = {"solver": Logging(str(log)), "observables": "flat-bands", "hamiltonian": Echo}
    with local_processes(2) as pool:
        data = sweep(CK, [3, 4], over={"field": range(20)}, executor=pool, chunk_size=3, **keywords)
    assert len(log.read_text().splitlines()) == 2
    assert (data.gap_below == data.field).all()


def test_a_band_value_that_fails_spoils_only_its_own_point():
    def fussy(result, field):
        return Echo(result, 1 / field)

    with pytest.warns(mr.AccuracyWarning, match="1 of the 6"):
        data = sweep(
            CK, [0, 3], over={"field": [1, 0, 2]}, observables="flat-bands", hamiltonian=fussy
        )
    assert data.status.squeeze().values.tolist() == [["failed"] * 3, ["ok", "warning", "ok"]]
    np.testing.assert_array_equal(data.gap_below.squeeze()[1], [1, np.nan, 0.5])


def test_the_numbers_of_a_class_reach_it_as_its_keywords_would():
    over = {"potential_drop": 0.04, "mass": 0.01, "w_aa": [0.05]}
    given = partial(mr.DiracHamiltonian, beta=2)
    data = sweep(CK, 10, over=over, observables="flat-bands", hamiltonian=given)
    by_hand = partial(given, potentials=[-0.02, 0.02], masses=[0.01, 0], w_aa=0.05)
    expected = sweep(CK, 10, observables="flat-bands", hamiltonian=by_hand)
    assert_same_values(data.squeeze(list(over), drop=True), expected)


def test_the_numbers_of_the_parabolic_model_reach_it():
    result = mr.relax(MOTE2, MOTE2.geometry(4))
    chosen = choice.Choice(settings={"constants": {"eps_in": 12}})
    bands = chosen(result, surroundings=5, hole_mass=0.5, w=-0.01, potential_drop=0.02)
    assert (bands.electrostatics.surroundings, bands.electrostatics.eps_in) == (5, 12)
    assert (bands.parameters.mass, bands.parameters.w, bands.parameters.v) == (0.5, -0.01, 0.0045)
    assert bands.potentials == (-0.01, 0.01)
    assert chosen.settings == {"constants": {"eps_in": 12}}


def test_every_band_number_has_a_model_and_a_unit_that_pictures_know():
    from moire_relax.plots.sweep import _UNITS

    layout = mr.relax(CK, CK.geometry(5)).layout
    offered = {name for kind in choice.KINDS for name in choice.Choice(kind).numbers(layout)}
    assert offered == set(choice.NUMBERS)
    assert {row.unit for row in choice.NUMBERS.values()} <= {"1", *_UNITS}


def test_one_row_makes_a_band_setting_an_axis(cli, monkeypatch):
    row = choice.BandNumber(
        "Field", "eV", "potentials", for_layers=lambda x, _: [0, x], mev_limit=1
    )
    monkeypatch.setitem(choice.NUMBERS, "top_potential", row)
    monkeypatch.setattr(
        mr.DiracHamiltonian, "flat_bands", lambda self: [self.potentials[1], 0.0, 0.0]
    )
    cli("sweep a.nc --twist 8 --over top-potential=10,20 --also flat-bands --hamiltonian dirac")
    assert xr.load_dataset("a.nc").flat_width.values.ravel().tolist() == [0.01, 0.02]


def test_a_keyword_of_a_stack_function_is_an_axis():
    data = sweep(CK, 4, stack=trilayer, over={"offset": [0, 0.25], "adhesion_scale": [1, 2]})
    expected = mr.relax_stack(trilayer(CK.replace(adhesion_scale=2), 4, None, 0.25)).energy
    assert data.energy.sel(offset=0.25, adhesion_scale=2).item() == pytest.approx(expected)
    assert len(np.unique(data.energy)) == 4


def test_a_pressure_is_an_axis_in_python_and_on_the_command_line(cli):
    data = sweep(CK, 5, stack=bent, over={"pressure_gpa": [0, 0.5]})
    expected = mr.relax_stack(bent(CK, 5, None, pressure_gpa=0.5)).energy
    assert data.energy.sel(pressure_gpa=0.5).item() == pytest.approx(expected)
    assert data.energy.sel(pressure_gpa=0).item() != pytest.approx(expected)
    assert "0 GPa, 0.5 GPa" in cli("sweep a.nc --twist 5 --bending --over pressure=0,0.5").stdout
    written = xr.load_dataset("a.nc")
    np.testing.assert_allclose(written.energy, data.energy)
    assert "pressure_gpa" not in written.attrs["stack"]


BANDS = {"observables": "flat-bands"}
DIRAC = BANDS | {"hamiltonian": mr.DiracHamiltonian}


@pytest.mark.parametrize(
    ("over", "keywords", "words"),
    [
        ({"adhesion_scal": 1}, {}, "Did you mean 'adhesion_scale'"),
        ({"nothing": 1}, DIRAC, "Choose from: adhesion_scale.*w_aa"),
        ({"twist_deg": 1}, {}, "argument and a flag of its own"),
        ({"potential_drop": 0}, {}, "needs the observable"),
        ({"w_aa": 0.1}, BANDS, "band model that has this number"),
        ({"mass": 0}, BANDS | {"hamiltonian": Echo}, "as a keyword.*field, gate"),
        ({"pressure_gpa": 1}, {}, "layers that bend"),
        ({"bending_stiffness": 1}, {"stack": "alternating"}, "layers that bend"),
        ({"bending_stiffness": 1}, {"stack": lambda *x: bent(*x, stiffness=2)}, "overrules"),
        ({"substrate": 1}, {"stack": lambda m, t, s, substrate: bent(m, t, s)}, "both your stack"),
        ({"mismatch": 0}, BANDS | {"hamiltonian": lambda r, mismatch: 0}, "both the model and"),
        ({"topp": 1}, {"stack": lambda m, t, s, top: 0}, "needs top"),
        ({"layer": 1}, {"stack": lambda m, t, s, layer: trilayer(m, t, s)}, "something else"),
        (SCALES, {"observables": {"adhesion_scale": abs}}, "something else"),
        (SCALES, {"stack": lambda m, t, s: trilayer(CK, t, s)}, "does not use the model"),
        ({"offset": 0}, {"stack": partial(trilayer, offset=0.5)}, "give one of them"),
        ({"pressure_gpa": 1}, {"stack": lambda *x: bent(*x, pressure_gpa=2)}, "one of them"),
        (
            {"potential_drop": 0},
            BANDS | {"hamiltonian": partial(mr.DiracHamiltonian, potentials=[0, 0.1])},
            "one of them",
        ),
        ({"shear_modulus": [9, -1]}, {}, "must be positive"),
        ({"potential_drop": [0, 30]}, DIRAC, "is in eV"),
        ({"w_aa": [0.08, 80]}, DIRAC, "is in eV"),
        ({"pressure_gpa": [0, 1000]}, {"stack": bent}, "closes a spacing"),
        ({"adhesion_scale": [1, 1]}, {}, "twice"),
        ({"adhesion_scale": []}, {}, "list of numbers"),
        ({"adhesion_scale": [1, np.nan]}, {}, "NaN"),
        ("adhesion_scale", {}, "no dict"),
        ({"adhesion_scale": range(2000), "height_aa": range(2000)}, {}, "4,000,000 points"),
    ],
)
def test_refusals_come_before_any_work(tmp_path, over, keywords, words):
    with pytest.raises(InputError, match=words):
        sweep(CK, 3, over=over, store=tmp_path / "store", **keywords)
    assert not list(tmp_path.iterdir())


def test_the_memory_limit_counts_the_further_axes(monkeypatch):
    monkeypatch.setattr(plan, "_memory_bytes", lambda: 1e4)
    with pytest.raises(InputError, match="for 100 points"):
        sweep(CK, 3, over={"adhesion_scale": np.linspace(1, 2, 100)})


def test_a_store_resumes_and_tells_axes_apart(tmp_path):
    over = {"field": [1, 2, 3], **SCALES}
    keywords = BANDS | {"hamiltonian": Echo, "store": tmp_path}
    stopped(CK, [3, 4], over=over, after=6, **keywords)
    data, held = resumed(CK, [3, 4], over=over, **keywords)
    assert held == 6
    assert_same_sweep(data, sweep(CK, [3, 4], over=over, hamiltonian=Echo, **BANDS))
    reordered = dict(reversed(over.items()))
    for other in (None, reordered, over | {"field": [1, 2, 4]}, {"gate": [1, 2, 3], **SCALES}):
        with pytest.raises(InputError, match="another over"):
            sweep(CK, [3, 4], over=other, **keywords)


def test_changed_code_is_noticed_and_its_point_is_named(tmp_path, monkeypatch):
    keywords = BANDS | {"hamiltonian": Echo, "store": tmp_path, "over": {"field": [1, 2]}}
    sweep(CK, 3, **keywords)
    monkeypatch.setattr(Echo, "flat_bands", lambda self: [1, 2, 3])
    with pytest.raises(InputError, match="phi_deg = 0 and field = 2, but your code"):
        sweep(CK, 3, **keywords)


def test_only_the_points_that_ran_out_of_time_are_solved_again(tmp_path, monkeypatch):
    solve = mr.IterativeFourier.solve

    def hurried(self, model, geometry):
        if geometry.twist_deg == 4:
            raise mr.ConvergenceError(OUT_OF_TIME)
        return solve(self, model, geometry)

    keywords = BANDS | {"hamiltonian": Echo, "over": {"field": [1, 2]}, "chunk_size": 6}
    with monkeypatch.context() as patch:
        patch.setattr(mr.IterativeFourier, "solve", hurried)
        sweep(CK, [3, 4, 5], store=tmp_path, **keywords)
    data, held = resumed(CK, [3, 4, 5], store=tmp_path, **keywords)
    assert held == 4
    assert_same_sweep(data, sweep(CK, [3, 4, 5], **keywords))


def test_format_3_resumes_and_opens(tmp_path):
    store = shutil.copytree(FILES / "store-v3", tmp_path / "store")
    data, held = resumed(CK, [0, 3], over={"adhesion_scale": [0.5, 2]}, store=store)
    saved = xr.load_dataset(FILES / "sweep-v3.nc")
    assert (held, saved.format_version, data.format_version) == (3, 3, 3)
    assert json.loads((store / "sweep.json").read_text())["format_version"] == 3
    assert_same_values(data[list(saved)], saved, tolerance=1e-6)
    assert mr.plot_sweep(saved, ax=Figure().subplots()).collections


def test_pictures_are_drawn_over_any_axes():
    data = sweep(CK, [3, 4], over={"adhesion_scale": [2, 1], "shear_modulus": [8, 9, 10]})
    with pytest.raises(InputError, match="3 axes"):
        mr.plot_sweep(data)
    at_three = data.sel(twist_deg=3)
    ax = mr.plot_sweep(at_three, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("adhesion_scale", "shear_modulus (eV/Å$^2$)")
    expected = at_three.energy.squeeze().values[::-1].T
    np.testing.assert_array_equal(ax.collections[0].get_array(), expected)
    ax = mr.plot_sweep(at_three.sel(shear_modulus=9), ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), expected[1])
    assert "shear_modulus = 9 eV" in ax.get_title()


@pytest.mark.slow
def test_a_field_makes_the_top_band_of_mote2_trivial(cli):
    line = "sweep --model mote2-parallel --twist 4 --also chern --surroundings 5 --store kept"
    line += " --over potential-drop=0:60:2"
    assert "potential_drop = 0 meV, 60 meV" in cli(f"{line} a.nc --plot a.png").stdout
    data = xr.load_dataset("a.nc")
    assert data.chern_v1.sel(potential_drop=[0, 0.06]).values.ravel().tolist() == [-1, 0]
    ax = mr.plot_sweep(data, "chern_v1", Figure().subplots())
    assert ax.get_xlabel() == "Potential drop (meV)"
    assert ax.lines[0].get_xdata().tolist() == [0, 60]

    assert json.loads(cli(f"{line} a.csv --json").stdout)["axes"]["potential_drop"] == [0, 0.06]
    with open("a.csv", encoding="utf-8") as file:
        row = list(csv.DictReader(file))[1]
    assert (row["potential_drop [eV]"], row["chern_v1 [1]"]) == ("0.06", "0.0")
    assert row["hamiltonian"] == "ParabolicHamiltonian, constants = {'surroundings': 5.0}"


def test_each_row_of_the_csv_has_its_own_axes(cli):
    cli("sweep a.csv --twist 3,4 --over adhesion-scale=1,2 --over shear_modulus=8:10:3")
    with open("a.csv", encoding="utf-8") as file:
        row = list(csv.DictReader(file))[3]
    assert (row["adhesion_scale [1]"], row["shear_modulus [eV/angstrom^2]"]) == ("2.0", "8.0")
    expected = mr.relax(CK.replace(adhesion_scale=2, shear_modulus=8), CK.geometry(3)).energy
    assert float(row["energy [eV/angstrom^2]"]) == pytest.approx(expected)


def test_a_range_of_small_numbers_keeps_its_digits(cli):
    line = "sweep a.nc --twist 5 --over mismatch=3.0001e-10:3.0003e-10:3 --json"
    assert json.loads(cli(line).stdout)["axes"]["mismatch"] == [3.0001e-10, 3.0002e-10, 3.0003e-10]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--over adhesion-scale", "NAME=VALUES"),
        ("--over adhesion-scale=1:2", "START:STOP:COUNT"),
        ("--over adhesion-scale=1 --over adhesion_scale=2", "twice"),
        ("--over potential-drop=0,5000 --also chern", "at most 2000 meV"),
        ("--over potential-drop=0,5 --potential-drop 3 --also chern", "one of them"),
        ("--over top.shear-modulus=8,9 --set top_shear_modulus=7", "both give"),
        ("--over pressure=0,1", "give --bending"),
        ("--over pressure=0,1 --bending --pressure 1", "one of them"),
        ("--over shear-modulus=8,9 --strain 1% --poisson model", "one ratio"),
        ("--over height-aa=3.6,3.7 --over shear-modulus=8,9 --plot a.png", "3 axes"),
    ],
)
def test_the_commands_refusals(cli, flags, words):
    assert words in cli(f"sweep a.nc --twist 3,4 {flags}", 2).stderr
    assert not list(Path().iterdir())
