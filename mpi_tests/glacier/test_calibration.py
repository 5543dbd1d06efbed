"""A calibration on two ranks."""

import pytest

from tests.support import cli, mpi_cli, stored, succeeded


@pytest.mark.long
def test_a_calibration_is_the_same_on_one_and_two_ranks(folder):
    command = ["invert", "twisty-stream", "--cells", 12, "--calibrate", "both", "--no-plots"]
    succeeded(cli(*command, "--output", "one.h5"))
    succeeded(mpi_cli(2, *command, "--output", "two.h5"))
    for name in ("observation_error", "prior_std", "prior_length"):
        one, two = (getattr(stored(path), name) for path in ("one.h5", "two.h5"))
        assert one == pytest.approx(two, rel=1e-3)
