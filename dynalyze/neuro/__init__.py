"""A neuroscientist's readings of a diagram: the firing window, the f-I curve, phase response, locking."""
