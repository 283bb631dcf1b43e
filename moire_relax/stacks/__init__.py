"""Stacks of any number of layers, and supercells of a bilayer."""
