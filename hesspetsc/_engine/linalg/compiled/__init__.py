"""The kernels that Numba compiles, and the sizes of their tiles."""

PANEL = 4
LANES = 8
# A dense front's pivots are eliminated this many at a time.
FRONT_BLOCK = 128
# So many rows of a block stay in the second-level cache while a basis streams past.
CACHED_ROWS = 1024


def front_stride(size: int) -> int:
    """Return the padded height of a dense front. An odd number of cache lines spreads them best."""
    return (size + -size % LANES) | LANES


def lanes_for(vectors: int) -> int:
    """Return the width of the sweeps that solve for this many vectors."""
    return vectors if vectors <= 2 else LANES
