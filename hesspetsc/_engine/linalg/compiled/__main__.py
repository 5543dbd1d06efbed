"""Compile the kernels into the cache, as scripts/setup does."""

from hesspetsc._engine.linalg.compiled.native import kernels

if __name__ == "__main__":
    kernels()
