"""Speed and memory, each beside a peer in one run. Start with `python -m benchmarks`."""
