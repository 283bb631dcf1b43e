"""Record a release for test_releases.py. Run it once, in the release's own code:

PYTHONPATH=RELEASE python tests/record_release.py tests/files/release-VERSION
"""

import contextlib
import inspect
import io
import json
import lzma
import pickle
import re
import sys
import tempfile
from pathlib import Path

import interface
import numpy as np

import moire_relax as mr

STACK_FILE = """format_version = 1
model = "wse2-parallel"

[[layer]]
stacking = "A"
rigid = true

[[layer]]
stacking = "B"

[[layer]]
twist_deg = 4
strain = [0.3%, -0.0005]
phi_deg = 20
"""
#: Beside those of the API page, of the public names and of the pickles.
PATHS = [
    "lattice:lattice_vectors",
    "lattice:reciprocal_vectors",
    "lattice:INNER_SHELLS",
    "moire_lengths:Answer",
    "solvers.analytic.first_shell:Ratios",
    "solvers.analytic.first_shell:drive",
]
#: What is asked of each object that has the first word, beside all its public attributes.
CALLS = [
    "adhesion(P)",
    "geometry(2).matrix",
    "g_vector(1, 2)",
    "point('AB')",
    "solve(mr.CarrKaxiras(), mr.MoireGeometry(3)).zeta",
    *(f"{name}(P)" for name in ("displacement", "stacking", "max_shear", "local_twist_deg")),
    "corrugation(P)",
    "smoothed(5).displacement(P)",
    "stacking_areas(apart=True)",
    "layer_displacement(P, 'top')",
    "layer_displacement(P, 1)",
    "interface(0).stacking(P)",
    "energies([0.2, 0.1], 4)",
    "speeds(10)",
    "levels([0.2, 0.1], 4)",
    "local_maps().twist_deg",
    "to_crystal(P)",
    "adhesion_scale(0)",
]


def elastic(result):
    """The user's function in the store."""
    return 1000 * result.elastic_energy


OBSERVABLES = ["stacking-areas", {"elastic": elastic}]


def read(value, question):
    """The answer to "energy" or "point('AB')", as JSON can hold it."""
    points = np.array([[3.0, 4.0], [-17.0, 29.0]])
    return _plain(eval(f"value.{question}", {"value": value, "P": points, "mr": mr}))


def _plain(value):
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):  # its shape, and a few of its values
        some = value.ravel()[:: value.size // 6 + 1]
        parts = [some.real, some.imag] if np.iscomplexobj(some) else [some]
        return _plain(value.item()) if not value.shape else [[*value.shape], *map(_listed, parts)]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else "an object"


def _listed(array):
    return array.tolist()


def _answers(value):
    if isinstance(value, BaseException):
        more = ["last_iterate.energy"] if isinstance(value, mr.ConvergenceError) else []
        return {question: read(value, question) for question in ["args[0]", *more]}
    members = [name for name in dir(value) if not name.startswith("_") and name != "forecast"]
    found = {}
    for question in [*members, *CALLS]:
        # Not every call suits every object.
        with contextlib.suppress(AttributeError, TypeError, mr.MoireError):
            if question in CALLS or not callable(getattr(value, question)):
                found[question] = read(value, question)
    return found


def _objects(folder):
    """A value of each public class, and of each class that their methods return."""
    graphene, strain = mr.CarrKaxiras(), mr.Heterostrain(0.005, -0.004, 15)
    geometry, preset = mr.MoireGeometry(4, strain), mr.load_model("wse2-antiparallel")
    result, polar = mr.relax(graphene, geometry), mr.relax(preset, preset.geometry(5))
    stack = mr.Stack.load(folder / "stack.toml")
    trilayer = mr.Stack.alternating(graphene, 4)
    stacked, phonons = mr.relax_stack(stack), mr.Phonons(result)
    dirac, projected = mr.DiracHamiltonian(result), mr.ProjectedHamiltonian(result)
    image, ux, uy, sites = interface.sample()
    shifts = np.random.default_rng(0).uniform(0, 2.46, (20, 2))
    fitted = mr.fit_model(
        shifts,
        graphene.adhesion(shifts),
        layers=graphene,
        energy_unit="eV/A^2",
        length_unit="angstrom",
    )
    solvers = [getattr(mr, name) for name in mr.__all__]
    solvers = [x for x in solvers if inspect.isclass(x) and mr.Solver in x.__mro__[1:]]
    errors = [mr.InputError, mr.UnsupportedProblemError, mr.MoireError, mr.AccuracyWarning]
    pins = mr.Pins([(0, 0), (0, 28)], [(0, 0), (0, 1)])
    region = mr.Sample(graphene, mr.Outline.disc(35), 5, pins=pins)
    parallel, valence = mr.load_model("wse2-parallel"), mr.ValenceParameters(0.4, 0.01, 0.01, 90)
    # Other instances give the returned values, so that those above stay unused.
    waves, bands, found = mr.Phonons(result), mr.DiracHamiltonian(result), mr.measure_sites(sites)
    telluride = mr.load_model("mote2-parallel")
    holes = mr.ParabolicHamiltonian(mr.relax(telluride, telluride.geometry(5, strain)))
    return {
        **{kind.__name__: kind() for kind in [*solvers, mr.CarrKaxiras, mr.NamKoshino]},
        **{kind.__name__: kind("Words.") for kind in errors},
        "ConvergenceError": mr.ConvergenceError("Words.", result),
        "strain": strain,
        "geometry": geometry,
        "from_lengths": mr.MoireGeometry.from_moire_lengths(142, 131, 126),
        "preset": preset,
        "layer": preset.top,
        "fitted": fitted,
        "fit": fitted.fit,
        "result": mr.relax(graphene, geometry),
        "polar_result": polar,
        "smoothed_result": polar.smoothed(3),
        "formula_result": mr.relax(graphene, geometry, mr.StrainLinearized()),
        "result_from_atoms": mr.result_from_atoms(
            mr.relaxed_atoms(graphene, indices=(5, 6)), graphene
        ),
        "modes": result.modes,
        "branch_point": mr.branch_point(graphene),
        "comparison": mr.compare_solvers(graphene, geometry, [mr.NeumannSeries()])[0],
        "sheet": stack.sheets[2],
        "stack": mr.Stack.load(folder / "stack.toml"),
        "trilayer": mr.Stack.alternating(graphene, 4),
        "stack_result": mr.relax_stack(stack),
        "trilayer_result": mr.relax_stack(trilayer),
        "helical_result": mr.relax_stack(mr.Stack.helical(graphene, 4)),
        "supercell_result": mr.relax_stack(
            mr.Stack.from_bilayer(graphene, geometry, [[2, 0], [0, 1]])
        ),
        "aligned_interface": stacked.interface(0),
        "interface": stacked.interface(1),
        "interface_geometry": stacked.interface(1).geometry,
        "phonons": phonons,
        "phonon_modes": waves.modes([0.5, 0], 2),
        "phonon_path": waves.path(8, 2),
        "phonon_density": waves.density_of_states(3, 2, 10),
        "stability": mr.stability(result),
        "dirac": dirac,
        "projected": projected,
        "basis": bands.basis([0.2, 0.1]),
        "states": bands.states([0.2, 0.1], 2),
        "tunnelling": bands.tunnelling,
        "flat_bands": bands.flat_bands(6),
        "dirac_points": bands.dirac_points(6),
        "image": mr.measure_image(image, 6),
        "displacement": mr.measure_displacement(ux, uy, 6),
        "sites": mr.measure_sites(sites),
        "bending": mr.Bending(substrate=0.01),
        "bent_result": mr.relax_stack(
            mr.Stack.alternating(graphene, 5, 2, bending=mr.Bending()), 1e-4
        ),
        "outline": region.outline,
        "pins": region.pins,
        "sample": region,
        "sample_result": mr.relax_sample(region, 0.3),
        "electrostatics": mr.Electrostatics(polar, surroundings=5),
        "valence_parameters": valence,
        "parabolic": mr.ParabolicHamiltonian(mr.relax(parallel, parallel.geometry(5)), valence),
        "local_maps": found.local_maps(),
        "uncertainty": found.uncertainty,
        "calibrated_sites": mr.measure_sites(sites, calibration=(1.01, 1, 0.5)),
        "replaced": graphene.replace(adhesion_scale=1.5),
        "with_terms": mr.DiracHamiltonian(result, terms={(1, 0): 0.01, (-1, 0): 0.01}),
        "on_hbn": mr.Stack.on_hbn(graphene, 3, layers=2),
        "hartree": bands.hartree(1, 10, mesh=3),
        "van_hove_points": holes.van_hove_points(-1, 12),
        "fermi_contour": holes.fermi_contours(-0.4, 12)[0],
        "transport": holes.transport([-0.4], [0, 5], mesh=12),
        "hofstadter": holes.hofstadter(0.5, 1, 2, g_factor=8),
    }


def _paths():
    """Where the API page and the public names' own modules put each thing."""
    page = (Path(mr.__file__).parents[1] / "docs" / "api.md").read_text()
    paths = {":".join(x) for x in re.findall(r"moire_relax\.([\w.]+)\.(\w+)", page)}
    for name in set(mr.__all__) - {"__version__"}:
        paths.add(f"{getattr(mr, name).__module__.removeprefix('moire_relax.')}:{name}")
    return sorted({*paths, *PATHS})


def record(folder):
    folder.mkdir()
    (folder / "stack.toml").write_text(STACK_FILE)
    objects = _objects(folder)
    # An object may keep what it has computed, so each is pickled before and after its use.
    pickles = io.BytesIO()
    pickle.dump(objects, pickles)
    answers = {name: _answers(value) for name, value in objects.items()}
    # The projected Hamiltonian keeps megabytes, of the same kind as the Dirac one.
    pickle.dump(objects | {"projected": mr.ProjectedHamiltonian(objects["result"])}, pickles)
    (folder / "objects.pickle.xz").write_bytes(lzma.compress(pickles.getvalue()))
    objects["polar_result"].save(folder / "result.npz")
    objects["stack_result"].save(folder / "stack-result.npz")
    mr.save_model(objects["preset"], folder / "model.toml")
    more = {"observables": OBSERVABLES, "store": folder / "store", "chunk_size": 4}
    mr.sweep(mr.CarrKaxiras(), [2, 3], [0, 0.005], **more).to_netcdf(folder / "sweep.nc")
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        keys = interface.json_keys(interface.COMMANDS)
    paths = _paths()
    # A public name's signature is recorded once, under that name.
    described = [path for path in paths if path.split(":")[1] not in mr.__all__]
    offered = {"names": interface.names(described), "flags": interface.flags(), "json_keys": keys}
    _write(folder / "interface.json", offered | {"paths": dict.fromkeys(paths)})
    _write(folder / "answers.json", answers)


def _write(path, tables):
    """JSON with one entry on each line."""
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(item)}" for key, item in table.items())
        for title, table in tables.items()
    ]
    path.write_text("{\n" + "\n},\n".join(blocks) + "\n}\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
