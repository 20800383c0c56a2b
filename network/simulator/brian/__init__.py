"""The Brian2 back end, a second opinion. It runs on NumPy, and so needs no compiler."""
