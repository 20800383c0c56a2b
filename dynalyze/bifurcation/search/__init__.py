"""The parts of a whole diagram: the searches that fill it, and the result."""
