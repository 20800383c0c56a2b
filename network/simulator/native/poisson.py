"""Poisson counts for a block of cells at once. `arrivals.poisson_counts` is the slow twin."""

from dynalyze.compile.routines import INTEGER, REAL, Value
from dynalyze.compile.vectors import exponential
from network.simulator.arrivals import CELL_BITS, GOLDEN, PART, ROUNDS, SHORT_OF_ONE

_EXPONENT_OF_ONE = 0x3FF << 52
_MOST_TERMS = int(4 * PART)  # far more than can be needed


def _signed(number: int) -> int:
    return number - 2**64 * (number >> 63)


def hashed(key: Value, counter: Value) -> Value:
    bits = counter * _signed(GOLDEN) + key
    for shift, factor in ROUNDS:
        bits = (bits ^ bits >> shift) * _signed(factor)
    return bits


def poisson_counts(key: Value, cell: Value, means: Value, lanes: int) -> Value:
    """For the block that starts at `cell`, given the hash of the stream's key and the step."""
    routine = key.routine
    numbers = Value(
        routine, means.type.replace(REAL, INTEGER), f"<{', '.join(f'i64 {n}' for n in range(lanes))}>"
    )
    counts, rest = routine.variable(means.like(0.0)), routine.variable(means)
    with routine.loop(0, 2**62, 2**CELL_BITS) as part:
        mean = rest.get().minimum(PART)
        bits = hashed(key.splat(lanes), (cell + part).splat(lanes) + numbers) >> 12
        uniform = (bits | _EXPONENT_OF_ONE).cast("bitcast", means.type) - 1.0
        term = routine.variable(exponential(mean * -1.0))
        left = routine.variable(uniform * SHORT_OF_ONE - term.get())
        with routine.loop(1, _MOST_TERMS) as number:
            routine.stop_if((left.get() > 0.0).bits().equals(0))
            counts.set((left.get() > 0.0).select(counts.get() + 1.0, counts.get()))
            term.set(
                term.get() * (mean * (routine.constant(1, REAL) / number.cast("sitofp", REAL)).splat(lanes))
            )
            left.set(left.get() - term.get())
        rest.set(rest.get() - mean)
        routine.stop_if((rest.get() > 0.0).bits().equals(0))
    return counts.get()
