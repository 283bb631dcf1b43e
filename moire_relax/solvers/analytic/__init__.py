"""The paper's formulas, one solver a file."""
