"""The one table through which compiled code reaches all sizes and arrays."""

from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value

Key = tuple[str | int, ...]


class Table:
    """Loads entries in a routine that begins with the table and the thread, and notes their keys."""

    def __init__(self, routine: Routine, keys: list[Key]) -> None:
        self.routine, self._keys = routine, keys
        self._address, self.thread = routine.arguments[:2]

    def _entry(self, type: str, key: Key) -> Value:
        if key not in self._keys:
            self._keys.append(key)
        return self._address.load(self._keys.index(key), type)

    def integer(self, *key: str | int) -> Value:
        return self._entry(INTEGER, key)

    def real(self, *key: str | int) -> Value:
        return self._entry(REAL, key)

    def array(self, *key: str | int) -> Value:
        return self._entry(POINTER, key)

    def time(self, step: Value) -> Value:
        """That of the step's start."""
        return (step - self.integer("settling")).cast("sitofp", REAL) * self.real("dt")

    def share(self, n: int, thread: Value | None = None) -> tuple[Value, Value]:
        """The range of a population's cells that a thread owns, by default this one."""
        bounds = self.array(n, "shares") + (thread or self.thread)
        return bounds.load(0, INTEGER), bounds.load(1, INTEGER)

    def log(self, n: int, thread: Value) -> Value:
        return self.array(n, "logs") + thread * self.integer(n, "log length")

    def mark(self, n: int, thread: Value, step: Value) -> Value:
        """Where a log's count at the start of a recent step is kept."""
        length = self.integer(n, "marks length")
        return self.array(n, "marks") + (thread * length + (step & length - 1))
