"""Each module has the `run` of the command of its name, which is collective."""
