"""The boundary condition where ice reaches the grid's edge."""

import numpy as np
import pytest

from hesspetsc import InputError, load_case
from hesspetsc._glacier.geometry import find_geometry
from tests.glacier.reading.made_up import (
    GEOMETRY,
    ICE,
    RIM,
    VX,
    VY,
    H,
    dataset,
    doubts,
)
from tests.support import cli, lopsided, refused, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


def slab(speeds):
    """Return a slab whose driving stress gives 450 m/yr on a friction of 100."""
    slope = 45e3 / (917 * 9.80665 * 1000)
    x = lopsided().x.values
    return dataset({"thickness": 1000 + 0 * H, "bed": 900 - slope * x + 0 * H}, speeds)


def test_a_slab_slides_through_the_files_edge():
    path = written(slab({"vx": 450 + 0 * H, "vy": 0 * H}))
    command = ["solve", path, "--friction", 100, "--output", "out.h5", "--overwrite"]
    assert succeeded(cli(*command)).stderr == ""
    np.testing.assert_allclose(stored("out.h5").vx, 450, rtol=1e-7)
    assert "46 cells" in succeeded(cli(*command, "--edge", "wall")).stderr
    assert stored("out.h5").vx.max() < 300


def test_edges_take_the_nearest_observation_and_the_files_own_stand():
    vx, own, weight = VX.copy(), np.full(H.shape, np.nan), np.ones(H.shape)
    vx[0, :3], weight[-1, :2], own[4, 0] = np.nan, 0, 7.0
    path = written(dataset(GEOMETRY, {"vx": vx, "vy": VY, "vy_fixed": own}, weight=weight))
    assert "edge in" not in doubts(path)
    wanted = np.dstack([VX, VY])
    wanted[[0, 0, 0, -1, -1], [0, 1, 2, 0, 1]] = wanted[[1, 1, 0, -2, -1], [0, 1, 3, 0, 2]]
    case, held = load_case(path), RIM & ICE & np.isnan(own)
    np.testing.assert_array_equal(case.vx_fixed, np.where(held, wanted[..., 0], np.nan))
    np.testing.assert_array_equal(case.vy_fixed, np.where(held, wanted[..., 1], own))


def test_a_wall_is_no_news_for_still_ice_or_if_it_is_asked_for():
    assert "edge in 46 cells" in doubts(written(slab({})))
    assert doubts("case.nc", edge="wall") == doubts(written(slab({"speed": 0.1 + 0 * H}))) == ""


def test_a_result_made_with_a_wall_says_so():
    command = ["spectrum", written(lopsided()), "--modes", 1, "--output", "s.h5", "--resume"]
    succeeded(cli(*command, "--edge", "wall"))
    refused(cli(*command), "give --edge wall")
    succeeded(cli(*command, "--edge", "wall"))


def test_pine_island_has_the_observed_velocity_on_its_edges(data):
    case = load_case(data / "pine_island_1km.nc", spacing=3000, friction=2000)
    geometry = find_geometry(case)
    held = geometry.ice & np.isfinite(case.vx)
    held[1:-1, 1:-1] = False
    assert held.sum() > 400
    np.testing.assert_array_equal(geometry.fixed_velocity[held, 0], case.vx[held])
    assert np.nanmax(case.bed - case.surface + case.thickness) < 1e-3


@pytest.mark.parametrize("observed", ["vx vy", "speed"])
def test_a_wall_across_an_observed_stream_is_refused(observed):
    speeds = {"vx": 450 + 0 * H, "vy": 0 * H, "speed": 450 + 0 * H}
    seen = np.arange(14) < (7 if "vx" in observed else 14)  # The velocity ends 14 km short.
    path = written(slab({k: np.where(seen, speeds[k], np.nan) for k in observed.split()}))
    refused(cli("solve", path, "--friction", 100), "would dam the flow", "--edge wall")
    assert load_case(path, edge="wall").vx_fixed is None
    with pytest.raises(InputError, match="would dam"):
        load_case(path, bounds=(104e3, 2e5, -2e6, 0))


def test_a_wall_stands_in_slow_ice_around_a_stream():
    speed = np.pad(np.full((5, 8), 900.0), 3, constant_values=20.0)
    assert "edge in 46 cells" in doubts(written(slab({"speed": speed})))


def test_an_inflow_in_the_first_column_outlasts_coarser_cells():
    inflow = np.where(np.arange(14) == 0, 450.0, np.nan) + 0 * H
    case = load_case(written(slab({"vx_fixed": inflow})), spacing=6000)
    np.testing.assert_allclose(case.vx_fixed[:, 0], 450)
    assert np.isnan(case.vx_fixed[:, 1:]).all()
