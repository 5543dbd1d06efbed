"""The command line: arguments, progress, signals and exit codes."""
