"""The command line: arguments, progress, exit codes, and a module for each command."""
