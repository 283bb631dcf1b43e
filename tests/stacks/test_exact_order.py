"""What holds for twists of any size."""

import pytest
from numpy.testing import assert_allclose
from reference_values import CK
from strategies import rotation

from moire_relax import Heterostrain, Sheet, Stack


@pytest.mark.parametrize("turn", [5, -12])
def test_turning_every_sheet_turns_the_cell_since_a_strain_goes_with_its_sheet(turn):
    strain = Heterostrain.uniaxial(0.01, 20)
    still, turned = (
        Stack([Sheet(x - 1), Sheet(x + 1, strain)], CK, order="exact").layout.lattice_vectors
        for x in (0, turn)
    )
    assert_allclose(turned, still @ rotation(turn).T, rtol=0, atol=1e-9)
