"""Sweeps of stacks and supercells."""

import csv
import json
import shutil
import types
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from comparing import assert_same_sweep, assert_same_values
from matplotlib.figure import Figure
from reference_values import CK

import moire_relax as mr
from moire_relax import Heterostrain, InputError, Sheet, Stack, relax_stack, sweep

FILES = Path(__file__).parents[1] / "files"
settings = types.ModuleType("settings")


def two_layers(model, twist_deg, strain):
    return Stack.alternating(model, twist_deg, 2, strain=strain)


def scaled(model, twist_deg, strain):
    return Stack.alternating(model, settings.SCALE * twist_deg)


def resumed_from(*arguments, **keywords):
    """The dataset, and how many of its points the store held."""
    reports = []
    return sweep(*arguments, **keywords, progress=lambda done, _: reports.append(done)), reports[0]


@pytest.fixture(scope="module")
def trilayer():
    return sweep(CK, [0, 2, 3], stack="alternating", observables="stacking-areas")


@pytest.mark.parametrize("supercell", [None, "2x1", "sqrt3"])
def test_two_layers_give_the_bilayers_numbers(supercell):
    def build(model, twist_deg, strain):
        return Stack.from_bilayer(model, model.geometry(twist_deg, strain), supercell)

    bilayer = sweep(CK, 2.5, 0.004, 20)
    stack = sweep(CK, 2.5, 0.004, 20, stack=build).isel(interface=0, drop=True)
    for name in ("energy", "zeta", "sine_amplitude", "cosine_amplitude"):
        scale = abs(bilayer[name.removeprefix("co")]).max().item()
        xr.testing.assert_allclose(stack[name], bilayer[name], atol=1e-6 * scale)
    twists = (x.local_twist_deg.sel(point=["AA", "SP"]) for x in (stack, bilayer))
    xr.testing.assert_allclose(*twists, atol=1e-5)


def test_an_alternating_trilayer_is_its_own_mirror_image(trilayer):
    assert trilayer.status.values.ravel().tolist() == ["failed", "ok", "ok"]
    assert "no moiré" in trilayer.reason.values.flat[0]
    data = trilayer.sel(twist_deg=2).squeeze()
    assert data.zeta.dims == ("shell", "interface")
    lower, upper = data.local_twist_deg.sel(point="AA").values
    assert lower > 2 and upper == pytest.approx(-lower)
    assert data.area_AA[0].item() == pytest.approx(data.area_AA[1].item(), abs=1e-3)
    outer, middle, other = data.rms_displacements.values
    assert (outer, other) == pytest.approx((middle / 2, middle / 2))
    parts = data.elastic_energies.sum() + data.adhesion_energies.sum()
    assert parts.item() == pytest.approx(data.energy.item())
    assert data.energy.item() == pytest.approx(relax_stack(Stack.alternating(CK, 2)).energy)


def test_aligned_layers_have_an_offset_and_no_moire():
    data = sweep(CK, 3, stack="mono_bilayer", observables="stacking-areas").squeeze()
    assert data.status == "ok"
    for name in ("zeta", "position", "sine_amplitude", "max_shear", "area_AB"):
        assert data[name].sel(interface=0).isnull().all()
        assert data[name].sel(interface=1).notnull().all()
    expected = relax_stack(Stack.mono_bilayer(CK, 3)).offsets
    assert expected[0].all() and not expected[1].any()
    assert data.offsets.sel(interface=0).values == pytest.approx(expected[0])


def test_unlike_interfaces_each_keep_what_they_have():
    hbn = mr.load_model("graphene-hbn")
    data = sweep(hbn, 3, stack="alternating").squeeze()
    assert data.status == "ok" and "BA" in data.point
    field = data.pseudomagnetic_field
    assert field.attrs["layer"] == "upper graphene"
    assert abs(field).max() > 0.01  # both interfaces hold the one graphene layer


def test_the_solvers_limits_and_refused_points(tmp_path):
    def build(model, twist_deg, strain):
        if twist_deg == 5:
            return Stack.alternating(model, twist_deg, 4)
        return Stack([Sheet(0), Sheet(twist_deg), Sheet(twist_deg - 3)], model)

    data = sweep(CK, [np.pi, 3, 5], stack=build)
    assert data.status.values.ravel().tolist() == ["failed", "ok", "failed"]
    assert "incommensurate" in data.reason.values.flat[0]
    assert "4 layers, where" in data.reason.values.flat[2]
    same = {"stack": "alternating", "store": tmp_path / "store"}
    late = sweep(CK, 2, solver=mr.IterativeFourier(max_seconds=1e-9), **same)
    assert late.status == "failed" and sweep(CK, 2, **same).status == "ok"


def test_stability_tells_a_strained_stack_from_an_unstrained_one():
    data = sweep(CK, 0.5, [0, 0.01], stack=two_layers, observables="stability")
    assert data.stable.values.ravel().tolist() == [1, 0]
    assert sweep(CK, 3, stack="alternating", observables="stability").stiffness > 0


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"stack": "alternate"}, "alternating"),
        ({"stack": Stack.alternating(CK, 2)}, "a function of"),
        ({"stack": lambda *_: Heterostrain()}, "a function that returns one"),
        ({"stack": "alternating", "solver": mr.QuadraticClosedForm()}, "iterative solver"),
        ({"stack": "alternating", "observables": {"layer": float}}, "already has"),
        ({"stack": "helical", "strain": 0.01}, "No point of the 1 tried.*--strained"),
    ],
)
def test_refusals_come_before_any_work(given, words, tmp_path):
    with pytest.raises(mr.MoireError, match=words):
        sweep(CK, 2, store=tmp_path / "store", **given)
    assert not (tmp_path / "store").exists()


def test_a_store_knows_its_stack(cli):
    line = "sweep --twist 4,5 out.nc --store kept"
    cli(f"{line} --stack alternating")
    assert resumed_from(CK, [4, 5], stack="alternating", store="kept")[1] == 2
    cli(f"{line} --stack alternating --layers 3")
    for flags in ("", "--stack mono-bilayer", "--stack alternating --rigid-layers 0"):
        assert "with another stack" in cli(f"{line} {flags}", 2).stderr
    cli(f"{line} --overwrite")
    assert json.loads(Path("kept/sweep.json").read_text())["format_version"] == 1
    assert "with another stack" in cli(f"{line} --supercell 2x1", 2).stderr


def test_a_function_is_checked_on_resuming(tmp_path):
    settings.SCALE = 1.0
    sweep(CK, [4, 5], stack=scaled, store=tmp_path)
    assert resumed_from(CK, [4, 5], stack=scaled, store=tmp_path)[1] == 2
    with pytest.raises(InputError, match="another stack"):
        sweep(CK, [4, 5], stack=lambda *x: scaled(*x), store=tmp_path)
    settings.SCALE = 1.1
    with pytest.raises(InputError, match="your code now gives"):
        sweep(CK, [4, 5], stack=scaled, store=tmp_path)


def test_format_2_resumes_and_opens(tmp_path):
    store = shutil.copytree(FILES / "store-v2", tmp_path / "store")
    resumed, held = resumed_from(CK, [0, 3, 4], stack="mono-bilayer", store=store)
    saved = xr.load_dataset(FILES / "sweep-v2.nc")
    assert (held, saved.format_version) == (2, 2)
    assert_same_values(resumed[list(saved)], saved, tolerance=1e-6)


def test_the_command_writes_each_interface(cli, trilayer):
    line = "sweep --stack alternating --twist 0,2,3 --also stacking-areas --store kept"
    printed = cli(f"{line} out.nc --plot out.png --plot-variable zeta_1").stdout
    assert "3 layers, alternating" in printed and "2 ok, 1 failed" in printed
    assert_same_sweep(xr.load_dataset("out.nc"), trilayer)
    assert json.loads(cli(f"{line} out.csv --json").stdout)["stack"]["layers"] == 3
    with open("out.csv", encoding="utf-8") as file:
        row = {key.split()[0]: value for key, value in list(csv.DictReader(file))[1].items()}
    expected = trilayer.local_twist_deg.sel(twist_deg=2, point="AA", interface=1).item()
    assert float(row["local_twist_deg_AA_interface_1"]) == pytest.approx(expected)
    assert json.loads(row["stack"])["kind"] == "alternating"


def test_the_commands_flags_reach_the_stack(cli):
    flags = "--stack alternating --layers 2 --strained 0 --rigid-layers 0 --supercell 2x1"
    cli(f"sweep {flags} --twist 4 --strain 1% --poisson 0 out.nc")
    stack = Stack([Sheet(-2, Heterostrain(0.01, 0), rigid=True), Sheet(2)], CK)
    data = xr.load_dataset("out.nc")
    assert data.energy.item() == pytest.approx(relax_stack(stack).energy, rel=1e-6)
    assert "supercell" in data.attrs["stack"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--layers 4", "with --stack"),
        ("--stack mono-bilayer --layers 4", "--layers does not go with"),
        ("--stack alternating --strained 0", "give that too"),
        ("--stack alternating --strain 0,1% --plot a.png --plot-variable zeta_1", "_interface_"),
    ],
)
def test_the_commands_refusals(cli, flags, words):
    assert words in cli(f"sweep --twist 3,4 out.nc {flags}", 2).stderr
    assert not Path("out.nc.store").exists()


def test_a_curve_for_each_interface(trilayer):
    twists = trilayer.local_twist_deg.sel(point="AA").squeeze().values
    ax = mr.plot_sweep(trilayer, "local_twist_deg_AA", Figure().subplots())
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], twists.T)
    assert ax.get_legend().get_title().get_text() == "Interface" and "3 layers" in ax.get_title()
    ax = mr.plot_sweep(trilayer, "local_twist_deg_AA_interface_1", Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), twists[:, 1])
    assert "interface 1" in ax.get_ylabel()
