"""How the threads meet, and how a quicker one takes over tiles of a slower one."""

from collections.abc import Iterator
from contextlib import contextmanager

from dynalyze.compile.routines import INTEGER, POINTER, Routine, Value, Variable
from network.simulator.native.layout import TILE
from network.simulator.native.table import Table

LINE = 16  # numbers between two counters that different threads write: a pair of cache lines
_SPINS = 2000  # before a waiting thread gives up its core
_FROM_BEHIND = 32  # a claim's lower bits count the tiles taken from the front, and these from the back


def barrier_routine(module: list[Routine]) -> Routine:
    """Takes two shared counters a `LINE` apart, the number of threads and the system's yield."""
    routine = Routine(module, "barrier", [POINTER, INTEGER, POINTER])
    arrived, threads, give_way = routine.arguments
    passed = arrived + LINE
    round_ = routine.value(INTEGER, f"load atomic i64, {passed} acquire, align 8")
    with routine.when(
        (routine.value(INTEGER, f"atomicrmw add {arrived}, i64 1 acq_rel") + 1).equals(threads)
    ):
        routine.do(f"store atomic i64 0, {arrived} monotonic, align 8")
        routine.do(f"store atomic {round_ + 1}, {passed} release, align 8")
        routine.leave()
    with routine.loop(0, 2**62) as spins:
        with routine.when(routine.value(INTEGER, f"load atomic i64, {passed} acquire, align 8") > round_):
            routine.leave()
        with routine.when(spins > _SPINS):
            routine.do(f"call i32 {give_way.name}()")
    return routine


@contextmanager
def claimed_tiles(
    table: Table, n: int, stage: Value, reached: Variable
) -> Iterator[tuple[Value, Value, Value]]:
    """Loop over this thread's tiles from the front, and then over what is left of the others' from the back.

    Yields each one's range of cells, and whether it is the thread's own. `reached` is left at the first of
    its own cells that another took. A stage's numbers do not depend on who works them out.
    """
    routine, threads = table.routine, table.integer("threads")
    # Each thread has two counters, and clears one for the next stage while the other is in use.
    (table.array(n, "claims") + table.thread * LINE).store(stage & 1 ^ 1, routine.constant(0))
    reached.set(table.share(n)[0])
    with routine.loop(table.thread, table.thread + threads) as turn:
        owner, is_own = (turn < threads).select(turn, turn - threads), turn.equals(table.thread)
        start, end = table.share(n, owner)
        counter, tiles = (
            table.array(n, "claims") + (owner * LINE + (stage & 1)),
            (end - start + (TILE - 1)) / TILE,
        )
        with routine.loop(0, tiles) as count:
            claim, one = routine.variable(count), is_own.select(routine.constant(1), 1 << _FROM_BEHIND)
            with routine.when(threads > 1):
                claim.set(routine.value(INTEGER, f"atomicrmw add {counter}, {one} monotonic"))
            front, back = claim.get() & (1 << _FROM_BEHIND) - 1, claim.get() >> _FROM_BEHIND
            routine.stop_if(front + back >= tiles)
            first = is_own.select(front, tiles - back - 1) * TILE + start
            last = (first + TILE).minimum(end)
            reached.set(is_own.select(last, reached.get()))
            yield first, last, is_own
