"""Limits on a network and a run. Input past one is refused before any work is done."""

MAX_CELLS = 10_000_000  # in one population
MAX_CONNECTIONS = 2**31 - 1  # stored one by one in one projection, and numbered in 32 bits
MAX_PAIRS = 10**10  # for which a probability that varies is worked out
MAX_STEPS = 10**10
MAX_RECORDING_BYTES = 4 * 2**30  # of traces kept in memory
MAX_DELAY_BYTES = 4 * 2**30  # of the history behind one delay

# A run has diverged when a state or a synaptic gate passes these.
LARGEST_STATE = 1e50
LARGEST_GATE = 1e9
MAX_RESETS_PER_STEP = 16

# The mean number of Poisson spikes for one cell in one step: as its input, and as its own spikes.
MAX_ARRIVALS_PER_STEP = 100_000
MAX_EMITTED_PER_STEP = 8
