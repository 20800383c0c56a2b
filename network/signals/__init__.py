"""Measures of population activity, for runs and for plain arrays."""
