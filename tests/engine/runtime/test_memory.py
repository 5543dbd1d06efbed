"""Memory that is handed back to the system."""

import numpy as np
import psutil
import pytest

from hesspetsc._engine.runtime.memory import discard_contents


def test_discarded_rows_take_no_memory_and_their_neighbours_stay():
    rows = np.ones((12, 1_000_003))
    before = psutil.Process().memory_info().rss
    discard_contents(rows[1:-1])
    assert before - psutil.Process().memory_info().rss > 0.9 * rows[1:-1].nbytes
    assert (rows[[0, -1]] == 1).all()


@pytest.mark.parametrize("length", [0, 1, 511, 512, 1025])
def test_discarding_a_short_array_spares_the_rest_of_its_pages(length):
    entries = np.ones(4096)
    discard_contents(entries[700 : 700 + length])
    assert (np.delete(entries, np.s_[700 : 700 + length]) == 1).all()


def test_an_array_with_gaps_is_not_discarded():
    with pytest.raises(ValueError, match="gaps"):
        discard_contents(np.ones((4, 4096))[:, :100])
