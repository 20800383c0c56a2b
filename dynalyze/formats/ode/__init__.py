"""XPPAUT files: lines, then statements, then formulas, then a model; and back."""
