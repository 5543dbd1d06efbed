"""The kernels that Numba compiles, and the sizes of their tiles."""

PANEL = 4
LANES = 8
# The numbers of vectors that a sweep can solve for. More would push its rows out of the cache.
SWEEP_LANES = 1, 2, LANES, 2 * LANES
# A dense front's pivots are eliminated this many at a time.
FRONT_BLOCK = 128
# So many rows of a block stay in the second-level cache while a basis streams past.
CACHED_ROWS = 1024


def front_stride(size: int) -> int:
    """Return the padded height of a dense front. An odd number of cache lines spreads them best."""
    return (size + -size % LANES) | LANES


def sweep_widths(vectors: int) -> list[int]:
    """Return the lanes of each of the sweeps that solve for this many vectors."""
    whole, rest = divmod(vectors, SWEEP_LANES[-1])
    last = [min(lanes for lanes in SWEEP_LANES if lanes >= rest)] if rest else []
    return [SWEEP_LANES[-1]] * whole + last
