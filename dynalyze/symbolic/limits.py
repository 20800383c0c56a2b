"""Limits on a model's size. They lie well above real use, and input past one is refused at once."""

MAX_STATES = 20_000
MAX_NAME_LENGTH = 200
MAX_EXPRESSION_LENGTH = 100_000  # characters
MAX_NESTING = 60  # parentheses, calls and signs inside one another
MAX_EXPONENT = 1000  # magnitude of a numeric power
MAX_NUMBER_BITS = 20_000  # of an exact constant's numerator or denominator
MAX_REPEATED_TERMS = 1000  # in an argument of mod, int or expm1
MAX_FILE_BYTES = 16 * 2**20
MAX_LINES = 200_000  # of an .ode file, with its arrays written out
MAX_INCLUDES = 100  # files that one .ode file draws in
MAX_TERMS = 2_000_000  # of a file's formulas, with its functions and sums written out
