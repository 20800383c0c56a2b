"""The network's subcommands, attached by entry point. Each module lists its own in `COMMANDS`."""
