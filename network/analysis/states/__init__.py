"""The states of a whole network, asynchronous and synchronous, and where they change."""
