"""Moved to `dynalyze.linalg.dense`."""

from dynalyze.linalg.dense import eliminate, reflect, subtract_row

__all__ = ["eliminate", "reflect", "subtract_row"]
