"""Poisson counts for a block of cells at once. `arrivals.poisson_counts` is the slow twin."""

from dynalyze.compile.elementary import exponential
from dynalyze.compile.routines import INTEGER, REAL, Value
from network.simulator.arrivals import CELL_BITS, GOLDEN, PART, ROUNDS, SHORT_OF_ONE

_EXPONENT_OF_ONE = 0x3FF << 52
_DEVIATIONS = 3.7
_MOST_TERMS = int(4 * PART)  # far more than can be needed


def _signed(number: int) -> int:
    return number - 2**64 * (number >> 63)


def _mixed(bits: Value) -> Value:
    for shift, factor in ROUNDS:
        bits = (bits ^ bits >> shift) * _signed(factor)
    return bits


def hashed(key: Value, counter: Value) -> Value:
    return _mixed(counter * _signed(GOLDEN) + key)


def chance_of_none(means: Value) -> Value:
    """In the first part of a mean."""
    return exponential(means.minimum(PART) * -1.0)


def poisson_counts(key: Value, cell: Value, means: Value, none: Value, lanes: int) -> Value:
    """For the block that starts at `cell`, given the hash of the stream's key and the step."""
    routine = key.routine

    def drawn(part: Value, mean: Value, first_term: Value) -> Value:
        bits = _mixed(((cell + part) * _signed(GOLDEN) + key).counting(lanes, GOLDEN)) >> 12
        start = ((bits | _EXPONENT_OF_ONE).cast("bitcast", means.type) - 1.0) * SHORT_OF_ONE - first_term
        # Going on to where a block nearly always ends is quicker than a branch that cannot be foreseen.
        typical = mean.lane(routine.constant(0))
        usual = (routine.intrinsic("sqrt", REAL, typical) * _DEVIATIONS + typical).cast("fptosi", INTEGER)
        with routine.loop(1, _MOST_TERMS) as number:
            count, term, left = map(routine.carried, (mean.like(0.0), first_term, start))
            routine.stop_if((number > usual).select((is_more := left.value > 0.0).bits(), 1).equals(0))
            count.hand_on(is_more.select(count.value + 1.0, count.value))
            term.hand_on(
                later := term.value
                * (mean * (routine.constant(1, REAL) / number.cast("sitofp", REAL)).splat(lanes))
            )
            left.hand_on(left.value - later)
        return count.value

    first, beyond = drawn(routine.constant(0), means.minimum(PART), none), means - PART
    with routine.loop(2**CELL_BITS, 2**62, 2**CELL_BITS) as part:
        total, rest = routine.carried(first), routine.carried(beyond)
        routine.stop_if((rest.value > 0.0).bits().equals(0))
        mean = (rest.value > 0.0).select(rest.value.minimum(PART), 0.0)
        total.hand_on(total.value + drawn(part, mean, chance_of_none(mean)))
        rest.hand_on(rest.value - PART)
    return total.value
