"""Periodic cells of relaxed atoms, as ASE objects."""
