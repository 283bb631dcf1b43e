"""A stack's harmonics and gauge fields, against the bilayer's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK
from strategies import POINTS

from moire_relax import (
    Heterostrain,
    InputError,
    Sheet,
    Stack,
    StackResult,
    UnsupportedProblemError,
    load_model,
    relax,
    relax_stack,
)

STRAIN = Heterostrain(0.004, -0.001, 20)


@pytest.mark.parametrize("model", [CK, load_model("wse2-antiparallel")], ids=["even", "odd"])
@pytest.mark.parametrize("supercell", [None, [[2, 1], [0, 1]]])
def test_zeta_is_the_bilayers_at_any_offset_and_on_any_cell(model, supercell):
    sheets = [Sheet(-1.5), Sheet(1.5, STRAIN, offset=(0.13, 0.41))]
    result = relax_stack(Stack(sheets, model, supercell=supercell))
    zeta = relax(model, model.geometry(3, STRAIN)).zeta
    assert_allclose([result.interface(0).zeta, result.record()["zeta"][0]], [zeta] * 2, atol=1e-8)


def test_aligned_layers_have_no_zeta():
    result = relax_stack(Stack.mono_bilayer(CK, 3))
    with pytest.raises(UnsupportedProblemError, match="no moiré cell"):
        _ = result.interface(0).zeta
    assert result.record()["zeta"] == [None, list(result.interface(1).zeta)]


def test_each_layer_has_its_pseudomagnetic_field():
    geometry = CK.geometry(2, STRAIN)
    pair, stack = relax(CK, geometry), relax_stack(Stack.from_bilayer(CK, geometry, "2x1"))
    for index, name in enumerate(("bottom", "top")):
        fields = (
            stack.pseudomagnetic_field(POINTS, index, 2),
            pair.pseudomagnetic_field(POINTS, name, 2),
        )
        assert_allclose(*fields, atol=1e-5)
    # The outer layers mirror each other, and the forces on all three add up to nothing.
    three = relax_stack(Stack.alternating(CK, 2))
    bottom, middle, top = (three.pseudomagnetic_field(POINTS, index) for index in range(3))
    assert abs(top).max() > 1
    assert_allclose([bottom, middle], [top, -2 * top], atol=1e-5)
    with pytest.raises(InputError, match="layer"):
        three.pseudomagnetic_field(POINTS, 3)


def test_the_table_of_amplitudes_sums_to_the_fields(cli):
    cli("stack mono-bilayer --twist 2 --strain 0.3% --amplitudes a.csv --save r.npz --no-stability")
    result, table = StackResult.load("r.npz"), np.loadtxt("a.csv", delimiter=",", skiprows=1)
    for index in (0, 1):
        g, *parts = np.split(table[table[:, 0] == index, 3:], 7, axis=1)
        fields = [result.layer_displacement(POINTS, index + step) for step in (0, 1)]
        fields.insert(0, result.interface(index).displacement(POINTS))
        for field, sine, cosine in zip(fields, parts[::2], parts[1::2], strict=True):
            summed = np.sin(POINTS @ g.T) @ sine + np.cos(POINTS @ g.T) @ cosine
            assert_allclose(summed, field, atol=1e-10)
