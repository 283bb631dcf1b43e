"""Our bands beside those of MoireStudio 1.0.4, where it is installed.

Both codes solve Bistritzer and MacDonald's model of a rigid bilayer. Three conventions differ:

- Our twist θ is 2 sin(φ/2), where φ is the peer's angle.
- Our cones turn with their layers, and the peer's do not. A phase on each sublattice moves that
  turn into the tunnelling, so the peer gets U T U for each T, with U = exp(i φ σ_z / 4).
- The peer's k is minus ours, and its energies are in meV.
"""

import importlib.util
import itertools
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import moire_relax as mr

from .measuring import best_cpu_times, duration, table

MODEL = mr.CarrKaxiras()
HBAR_V = 5.253  # eV Å
W_AA = 0.0797  # eV
W_AB = 0.0975  # eV
#: The number of levels that are compared, with half on each side of neutrality.
COUNT = 6
#: In eV: the error allowed in any level at any k, which is a hundredth of a flat band of 1 meV.
ACCURACY = 1e-5
#: In eV. Converged levels of the same model must agree far better than ``ACCURACY``.
AGREEMENT = ACCURACY / 10
#: In units of the moiré's g: the step by which our cutoff grows until it reaches ``ACCURACY``.
CUTOFF_STEP = 0.25
#: The peer's cutoff for the converged levels. Its 900 states are ample down to 0.6°.
CONVERGED_TR = 7
#: In our fractions of (g1, g2): the k at which the peer's fixed basis is centred on the cones.
PEER_CENTRE = np.array([1, 0.5])
#: The products of g1 and g2, which are 120° apart, in units of g².
METRIC = np.array([[1, -0.5], [-0.5, 1]])


def run(out: Path) -> Iterator[str]:
    """Yield a table that shows that the models are the same, and a table of times."""
    if importlib.util.find_spec("moirestudio") is None:
        yield "Skipped. To run it: pip install MoireStudio==1.0.4"
        return
    yield table(["twist", "converged levels differ by (meV)"], map(_agreement, (2, 1.05, 0.6)))
    path = _path()
    mesh = np.array(list(np.ndindex(20, 20))) / 20
    rows = [
        _timed("a path of 120 k", 2, path),
        _timed("a path of 120 k", 1.05, path),
        _timed("a mesh of 20 × 20", 1.05, mesh),
        _timed("a path of 120 k", 0.6, path),
    ]
    theirs = ["peer", "its tr", "its states", "its error (meV)"]
    ours = ["ours", "our cutoff", "our states", "our error (meV)"]
    yield table(["task", *theirs, *ours, "speed-up"], rows)


def _path() -> np.ndarray:
    """Return 120 wave vectors from one cone through Γ and M to the other, as (120, 2)."""
    corners = [(2 / 3, 1 / 3), (0, 0), (0.5, 0), (1 / 3, -1 / 3)]
    legs = [np.linspace(*ends, 40, endpoint=False) for ends in itertools.pairwise(corners)]
    return np.concatenate(legs)


def _agreement(twist_deg: float) -> list[str]:
    """Return a row with the largest difference between the two codes' converged levels.

    Raises:
        RuntimeError: If they differ, since the times would then be those of two models.
    """
    k = np.array([(0, 0), (2 / 3, 1 / 3), (0.5, 0), (0.21, 0.37)])
    theirs = _their_levels(twist_deg, CONVERGED_TR, _nearest_peer_centre(k))
    difference = abs(theirs - _converged_levels(twist_deg, k)).max()
    if difference > AGREEMENT:
        raise RuntimeError(f"At {twist_deg:g}° the codes differ by {1e3 * difference:.2g} meV.")
    return [f"{twist_deg:g}°", f"{1e3 * difference:.0e}"]


def _timed(label: str, twist_deg: float, k: np.ndarray) -> list[str]:
    """Return a row with each code's time at its smallest cutoff that reaches ``ACCURACY``."""
    k = _nearest_peer_centre(k)
    converged = _converged_levels(twist_deg, k)

    for tr in range(1, CONVERGED_TR):
        their_error = abs(_their_levels(twist_deg, tr, k) - converged).max()
        if their_error <= ACCURACY:
            break
    # A cutoff under 2g holds too few waves to be a candidate.
    for cutoff in _moire_g(twist_deg) * np.arange(2, CONVERGED_TR, CUTOFF_STEP):
        our_error = abs(_our_levels(twist_deg, cutoff, k) - converged).max()
        if our_error <= ACCURACY:
            break
    if max(their_error, our_error) > ACCURACY:
        raise RuntimeError(f"At {twist_deg:g}° a code misses the accuracy at every cutoff tried.")

    their_time, our_time = best_cpu_times(
        partial(_their_levels, twist_deg, tr, k), partial(_our_levels, twist_deg, cutoff, k)
    )
    their_states = 4 * (2 * tr + 1) ** 2
    hamiltonian = _our_hamiltonian(twist_deg, cutoff)
    our_states = np.mean([len(hamiltonian.basis(point).q) for point in k])
    return [
        f"{label} at {twist_deg:g}°",
        duration(their_time),
        str(tr),
        str(their_states),
        f"{1e3 * their_error:.4f}",
        duration(our_time),
        f"{cutoff:.3f}/Å",
        f"{our_states:.0f}",
        f"{1e3 * our_error:.4f}",
        f"{their_time / our_time:.1f}×",
    ]


def _nearest_peer_centre(k: np.ndarray) -> np.ndarray:
    """Return the image of each k, of shape (points, 2), at which the peer's basis does best."""
    shifts = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    offsets = (k - PEER_CENTRE)[:, None] % 1 - shifts
    squared_lengths = np.sum(offsets @ METRIC * offsets, axis=-1)
    return PEER_CENTRE + offsets[np.arange(len(k)), squared_lengths.argmin(axis=1)]


def _moire_g(twist_deg: float) -> float:
    """Return the length of the moiré's reciprocal vectors, in 1/Å."""
    return 4 * math.pi * math.radians(twist_deg) / (math.sqrt(3) * MODEL.lattice_constant)


def _our_hamiltonian(twist_deg: float, cutoff: float) -> mr.DiracHamiltonian:
    """Return a new model of the rigid bilayer, which remembers no earlier levels."""
    result = mr.relax(MODEL, mr.MoireGeometry(twist_deg))
    return mr.DiracHamiltonian(
        result, hbar_v=HBAR_V, w_aa=W_AA, w_ab=W_AB, cutoff=cutoff, rigid=True
    )


def _our_levels(twist_deg: float, cutoff: float, k: np.ndarray) -> np.ndarray:
    """Return our levels in eV as (points, COUNT), with the set-up and the check of the cutoff."""
    return _our_hamiltonian(twist_deg, cutoff).levels(k, COUNT)


def _converged_levels(twist_deg: float, k: np.ndarray) -> np.ndarray:
    """Return the levels in eV of our whole matrix, at a cutoff that ``_agreement`` confirms."""
    hamiltonian = _our_hamiltonian(twist_deg, 3 * _moire_g(twist_deg) + 0.11)
    return np.array([_central(np.linalg.eigvalsh(hamiltonian.matrix(point))) for point in k])


def _their_levels(twist_deg: float, tr: int, k: np.ndarray) -> np.ndarray:
    """Return the peer's levels in eV as (points, COUNT), on (2 tr + 1)² waves in each layer."""
    from moirestudio import TwistKP
    from moirestudio.kp_parameter import gen_TBG_parameter

    a = MODEL.lattice_constant
    angle = 2 * math.asin(math.radians(twist_deg) / 2)
    parameters = gen_TBG_parameter(a, 1, 1e3 * W_AA, 1e3 * W_AB)
    lattice, valley = parameters[:2]
    harmonics = parameters[3:6]
    tunnelling, top_potential, bottom_potential = parameters[6:]
    turn = np.diag(np.exp([1j * angle / 4, -1j * angle / 4]))
    peer = TwistKP(math.degrees(angle), tr, valley, lattice, hv_a=1e3 * HBAR_V / a)
    peer.gen_couple(*harmonics, turn @ tunnelling @ turn, top_potential, bottom_potential)
    return 1e-3 * _central(peer.solve_all(-k))


def _central(levels: np.ndarray) -> np.ndarray:
    """Return the ``COUNT`` middle levels of those that ascend on the last axis."""
    start = (levels.shape[-1] - COUNT) // 2
    return levels[..., start : start + COUNT]
