"""Beside moire-metrology 0.8.0, a finite-element code, where it is installed."""

import importlib.util
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from moire_relax import Heterostrain, IterativeFourier, Stack, relax, relax_stack

from .measuring import best_times, duration, table, target
from .peer_samples import peer_model, their_solve as given_our_geometry


def run(out: Path) -> Iterator[str]:
    """Times, and errors in the energy, with the peer's own graphene parameters for both."""
    if importlib.util.find_spec("moire_metrology") is None:
        yield "Skipped. To run it: pip install moire-metrology==0.8.0"
        return
    titles = ["twist", "peer", "ours", "speed-up", "at least", "peer's energy error", "ours"]
    yield table(titles, [_row(1.05, 500), _row(0.1, 40), _row(1.05, 100, layers=2)])
    cases = [(1.05, 0.005, -0.004, 15), (1.5, 0.01, -0.0016, 40), (0.6, 0.003, -0.0005, 0)]
    yield table(
        ["twist", "ε1", "energy: 100 points a side", "200", "extrapolated"], map(_strained, cases)
    )


def _strained(case: tuple[float, ...]) -> list[str]:
    """How far the peer's energy is from ours. Its error falls as the square of its mesh."""
    geometry = (model := peer_model()).geometry(case[0], Heterostrain(*case[1:]))
    exact, misses = relax(model, geometry).energy, []
    for points in (100, 200):
        config = {"linear_solver": "iterative", "pixel_size": 1e9, "min_mesh_points": points}
        theirs = given_our_geometry(geometry.matrix, 1, config | {"rtol": 1e-7, "etol": 1e-12})
        energy = 1e-3 * (theirs.total_energy - theirs.unrelaxed_energy) / geometry.area
        misses.append(energy / exact - 1)
    misses.append((4 * misses[1] - misses[0]) / 3)
    return [f"{case[0]:g}°", f"{case[1]:.1%}", *(f"{abs(x):.0e}" for x in misses)]


def _row(twist_deg: float, speed_up: int, layers: int = 1) -> list[str]:
    """With two ``layers`` on each side, the double bilayer."""
    from moire_metrology import GRAPHENE_GRAPHENE as interface, RelaxationSolver, SolverConfig

    fastest = {"method": "newton", "linear_solver": "iterative", "pixel_size": 1e9}
    peer = RelaxationSolver(SolverConfig(**fastest, min_mesh_points=200, display=False))
    their_solve = partial(peer.solve, moire_interface=interface, theta_twist=twist_deg)
    if layers > 1:
        flakes = {"top_interface": interface, "bottom_interface": interface}
        their_solve = partial(their_solve, **flakes, n_top=layers, n_bottom=layers)
    theirs = their_solve()

    model = peer_model()
    # The peer's period is a / (2 sin(θ/2)). Matching it keeps that convention out of its error.
    geometry = model.geometry(
        math.degrees(model.lattice_constant / (10 * theirs.geometry.wavelength))
    )
    our_solve = partial(relax, model, geometry)
    exact = IterativeFourier(1e-12).solve(model, geometry).energy
    if layers > 1:
        stack = Stack.double_bilayer(model, geometry.twist_deg)
        our_solve, exact = partial(relax_stack, stack), relax_stack(stack, 1e-12).energy
    their_time, our_time = best_times(their_solve, our_solve, rounds=5 if layers == 1 else 2)
    their_energy = 1e-3 * (theirs.total_energy - theirs.unrelaxed_energy) / geometry.area
    errors = [abs(energy / exact - 1) for energy in (their_energy, our_solve().energy)]
    ratio = their_time / our_time
    return [
        f"{twist_deg:g}°" + ", double bilayer" * (layers > 1),
        duration(their_time),
        duration(our_time),
        f"{ratio:.0f}×",
        target(f"{speed_up}×", ratio >= speed_up),
        # In a flake, the peer multiplies each layer's moduli by their number.
        f"{errors[0]:.0e}" if layers == 1 else "another model",
        f"{errors[1]:.0e}" if errors[1] > 1e-13 else "under 1e-13",
    ]
