"""From an expression graph to scalar or vector machine code, and the cache that keeps it."""
