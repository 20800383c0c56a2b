"""Equilibria, periodic orbits, two-parameter curves and whole diagrams."""
