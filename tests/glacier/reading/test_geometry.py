"""The geometry and the mask, from whichever fields determine them."""

import numpy as np
import pytest

from hesspetsc import InputError, load_case
from hesspetsc._glacier.geometry import find_geometry
from tests.glacier.reading.made_up import (
    BASE,
    COVERS,
    GEOMETRY,
    ICE,
    RIM,
    STATE,
    SURFACE,
    VX,
    VY,
    H,
    dataset,
    doubts,
)
from tests.support import lopsided, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


@pytest.mark.parametrize(
    "names",
    ["surface bed", "surface thickness", "surface base", "thickness base", "surface base bed"],
)
@pytest.mark.parametrize("masked", [False, True])
def test_geometry_from_whatever_determines_it(names, masked):
    lengths = {**GEOMETRY, "surface": SURFACE, "base": BASE}
    mask = {"mask": (STATE, COVERS)} if masked else {}
    path = written(dataset({name: lengths[name] for name in names.split()}, **mask))
    geometry = find_geometry(load_case(path, friction=1000))
    np.testing.assert_array_equal(geometry.cover, STATE)
    for found, wanted in (
        (geometry.thickness, H),
        (geometry.surface, SURFACE),
        (geometry.draft, -BASE),
    ):
        np.testing.assert_allclose(found, wanted * ICE, atol=1e-8)


def test_a_shelf_with_no_bed():
    held = {"vx_fixed": np.where(RIM, 300.0, np.nan)}
    with_firn = written(dataset({"thickness": H, "surface": ICE * (H * 0.108 + 14)}, held), "a.nc")
    assert "uncertain whether the ice floats" in doubts(with_firn)
    masked = written(dataset({"thickness": H}, held, mask=(2 * ICE, COVERS)), "b.nc")
    bare = written(dataset({"thickness": H}, held), "c.nc")
    for case in (
        load_case(with_firn),
        load_case(masked),
        load_case(bare, variables={"bed": "none"}),
    ):
        np.testing.assert_array_equal(find_geometry(case).floating, ICE)
    for path in (bare, written(dataset({"thickness": H}, mask=(STATE, COVERS)))):
        with pytest.raises(InputError, match="--var bed="):
            load_case(path)


@pytest.mark.parametrize(
    ("lengths", "state", "words"),
    [
        ({}, 2 * ICE, "mask says floating"),
        ({}, 1 * ICE, "mask says grounded"),
        ({}, np.maximum(STATE, 1), "mask says ice in 22 cells"),
        ({"surface": SURFACE + 60}, STATE, "surface is up to 60 m"),
        ({"surface": SURFACE, "base": BASE - 60}, STATE, "base is not the thickness"),
    ],
)
def test_fields_that_contradict_each_other(lengths, state, words):
    assert words in doubts(
        written(dataset(GEOMETRY | lengths, {"vx": VX, "vy": VY}, mask=(state, COVERS)))
    )
    agreeing = dataset(GEOMETRY | {"surface": SURFACE, "base": BASE}, mask=(STATE, COVERS))
    assert doubts(written(agreeing), edge="wall") == ""


@pytest.mark.parametrize(
    ("codes", "attributes"),
    [
        ([1, 2, 4], {"flag_masks": [1, 2, 4], "flag_meanings": "ocean grounded_ice floating_ice"}),
        ([0, 3, 13], {"flag_masks": [1, 2, 4, 8], "flag_meanings": "ice grounded floating margin"}),
        (
            [8, 1, 10],
            {
                "flag_masks": [3, 3, 3, 8],
                "flag_values": [0, 1, 2, 8],
                "flag_meanings": "ice_free grounded floating surveyed",
            },
        ),
        (
            [0, -56, -55],
            {"_Unsigned": "true", "flag_values": [0, -56, -55], "flag_meanings": "sea sheet shelf"},
        ),
    ],
)
def test_each_way_to_mark_a_class(codes, attributes):
    path = written(dataset(GEOMETRY, mask=(np.int8(codes)[STATE], attributes)))
    np.testing.assert_array_equal(load_case(path).mask, STATE)


@pytest.mark.parametrize("word", ["background", "bare_ground", "non-ice", "off_glacier"])
def test_more_words_for_no_ice(word):
    flags = {"flag_values": [0, 1], "flag_meanings": f"{word} glacier"}
    data = lopsided().assign(mask=(("y", "x"), np.tile(1 * (np.arange(14) < 9), (11, 1)), flags))
    assert (load_case(written(data)).mask > 0).sum() == 99


def test_a_depth_is_turned_into_a_height():
    data = lopsided()
    data["bed"] = (-data.bed).assign_attrs(units="m", positive="down")
    np.testing.assert_array_equal(load_case(written(data)).bed, lopsided().bed)
