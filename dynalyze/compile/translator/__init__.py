"""Plain loops in Python to LLVM IR. Only a routine that is missing from the cache needs this package."""
