"""Comparisons that hold on any processor: of printed text, of records and of sweeps.

The last bits of a computed number depend on the BLAS kernels and on the vector instructions, and
with some libraries even on where an array lies in memory.
"""

import re
from decimal import Decimal

import numpy as np
import pytest
import xarray as xr

#: A number with a point or an exponent. A whole number is a count or an index, and so a word.
DECIMAL = re.compile(r"(?<![\w.])-?\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]?\d+)(?!\.?\d)")
#: The solvers' default tolerance. The digits of an error estimate below it mean nothing.
CONVERGED = Decimal("1e-8")
#: The round-off that a chain of sums leaves in a number of order one.
ROUND_OFF = 1e-13


def agrees_to_the_last_digit(found, wanted):
    """Tell whether two printed numbers are as precise, and at most 1 apart in the last place."""
    found = Decimal(found)
    wanted = Decimal(wanted)
    place = wanted.as_tuple().exponent
    same_place = found.as_tuple().exponent == place
    same_digit_count = len(found.as_tuple().digits) == len(wanted.as_tuple().digits)
    return (same_place or same_digit_count) and abs(found - wanted) <= Decimal(10) ** place


def are_alike_estimates(found, wanted):
    """Tell whether two printed errors are both negligible, and within a factor of ten."""
    if not all(0 <= Decimal(number) < CONVERGED for number in (found, wanted)):
        return False
    low, high = sorted(max(float(number), ROUND_OFF) for number in (found, wanted))
    return high <= 10 * low


def line_reads_as(found, wanted):
    """Tell whether two lines have the same words, and numbers that differ only by rounding."""
    if DECIMAL.sub("#", found).split() != DECIMAL.sub("#", wanted).split():
        return False
    for pair in zip(DECIMAL.findall(found), DECIMAL.findall(wanted), strict=True):
        is_negligible = "error" in wanted and are_alike_estimates(*pair)
        if not (is_negligible or agrees_to_the_last_digit(*pair)):
            return False
    return True


def reads_as(found, wanted):
    """Tell whether two texts differ only by the rounding of their numbers."""
    found_lines = found.split("\n")
    wanted_lines = wanted.split("\n")
    if len(found_lines) != len(wanted_lines):
        return False
    if not all(map(line_reads_as, found_lines, wanted_lines)):
        return False
    # Columns may move only if a number has another width, as -0.00 has for 0.00.
    if list(map(len, DECIMAL.findall(found))) != list(map(len, DECIMAL.findall(wanted))):
        return True
    return DECIMAL.sub("#", found) == DECIMAL.sub("#", wanted)


def shows(text, wanted):
    """Tell whether a text holds a phrase, whose numbers may differ by 1 in their last digit."""
    pattern = DECIMAL.pattern.join(map(re.escape, DECIMAL.split(wanted)))
    return any(line_reads_as(phrase, wanted) for phrase in re.findall(pattern, text))


def nearly(record):
    """Return a copy of nested plain data that equals any record within round-off of it."""
    if isinstance(record, dict):
        return {key: nearly(value) for key, value in record.items()}
    if isinstance(record, list):
        return [nearly(value) for value in record]
    if isinstance(record, float):
        return pytest.approx(record, rel=1e-9, abs=ROUND_OFF)
    return record


def assert_same_values(found, wanted, tolerance=1e-9):
    """Assert that two sweeps have the same axes, variables and words, and the same numbers.

    Each variable is held to ``tolerance`` times its own largest value, since an energy of
    1e-5 eV/Å² lies beside a position of 100 Å.
    """
    assert set(found.variables) == set(wanted.variables)
    found = _with_shear_for_angle(found)
    wanted = _with_shear_for_angle(wanted)
    for name, values in wanted.data_vars.items():
        if values.dtype.kind == "f":
            scale = abs(values).where(np.isfinite(values), 0).max().item()
            atol = tolerance * scale + ROUND_OFF
            xr.testing.assert_allclose(found[name], values, rtol=0, atol=atol)
        else:
            xr.testing.assert_equal(found[name], values)
    xr.testing.assert_equal(found.coords.to_dataset(), wanted.coords.to_dataset())


def assert_same_sweep(found, wanted):
    """Assert that two runs of one sweep agree to round-off, and have the same attributes."""
    assert_same_values(found, wanted)
    np.testing.assert_equal(found.attrs, wanted.attrs)
    for name in wanted.variables:
        np.testing.assert_equal(found[name].attrs, wanted[name].attrs, err_msg=name)


def _with_shear_for_angle(data):
    """Replace the principal angle, which is noise without shear, by the shear's two components."""
    double_angle = 2 * np.radians(data.principal_angle_deg)
    components = [data.max_shear * np.cos(double_angle), data.max_shear * np.sin(double_angle)]
    return data.drop_vars("principal_angle_deg").assign(shear=xr.concat(components, "part"))
