"""Periodic orbits by Gauss collocation on an adaptive mesh."""
