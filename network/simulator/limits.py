"""Limits on a network and a run. Input past one is refused before any work is done."""

MAX_CELLS = 10_000_000  # in one population
MAX_CONNECTIONS = 200_000_000  # listed one by one in one projection; all-to-all kinetic ones are not listed
MAX_STEPS = 10**10
MAX_RECORDING_BYTES = 4 * 2**30  # of traces kept in memory
MAX_DELAY_BYTES = 4 * 2**30  # of the history behind one delay

# A run has diverged when a state or a synaptic gate passes these.
LARGEST_STATE = 1e50
LARGEST_GATE = 1e9
MAX_RESETS_PER_STEP = 16
