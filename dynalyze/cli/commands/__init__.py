"""The toolkit's subcommands. Each module lists its own in `COMMANDS`."""
