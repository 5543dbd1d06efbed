"""What a figure shows. test_commands.py has each command draw its own."""

import numpy as np

from hesspetsc._glacier.case import Cover
from hesspetsc._glacier.plots.drawing import inversion_maps


def test_observed_and_modelled_speed_share_a_colour_scale():
    speed = np.arange(20.0).reshape(4, 5)
    result = {
        "x": np.arange(5) * 1e3,
        "y": np.arange(4) * 1e3,
        "mask": np.full(speed.shape, Cover.GROUNDED),
        "speed": speed,
        "log_stiffness": np.cos(speed),
        "attributes": {"case": "made up"},
    }
    observed, modelled = [
        each for each in inversion_maps(result, speed / 2, None).axes if each.images
    ][:2]
    assert observed.images[0].get_clim() == modelled.images[0].get_clim() == (0, 19)
