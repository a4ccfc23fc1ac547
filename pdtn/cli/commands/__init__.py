"""Each module lists its commands in `COMMANDS`. Heavy imports wait until a command is chosen."""
