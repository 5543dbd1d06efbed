"""The report of `inspect`."""

import dataclasses
from pathlib import Path

import pytest

from hesspetsc import InputWarning, jobs, load_case
from tests.glacier.reading.made_up import (
    AFLOAT,
    ICE,
)
from tests.support import cli, lopsided, refused, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


def test_inspect_tells_what_is_read_and_what_is_not():
    path = written(lopsided().assign(flow=lopsided().vx, firn=lopsided().bed))
    run = succeeded(cli("inspect", path, "--output", "look"))
    read, _, rest = run.stdout.partition("Not used")
    assert "friction in case.nc" in read
    assert "firn in case.nc" in rest
    assert f"{(ICE & ~AFLOAT).sum()} cells grounded, {(ICE & AFLOAT).sum()} floating" in rest
    assert "like a velocity: flow" in run.stderr
    assert "like a velocity: flow" in Path("look/inspection.txt").read_text()
    assert Path("look/case.png").read_bytes().startswith(b"\x89PNG")
    refused(cli("inspect", path, "--output", "look"), "--overwrite")


def test_inspect_goes_on_past_each_refusal():
    glacier = lopsided().rename(thickness="q")
    glacier.vx.attrs["units"] = "kg"
    lines = []
    with pytest.warns(InputWarning) as caught:
        folder = jobs.inspect(written(glacier), report=lines.append)
    said = "\n".join(str(each.message) for each in caught)
    assert "--var thickness=" in said
    assert "--units vx=" in said
    assert "  q in case.nc [m], 11 x 14" in lines
    assert (folder / "case.png").exists()
    settled = {"variables": {"thickness": "q"}, "units": {"vx": "m/yr"}}
    folder = jobs.inspect(["case.nc"], reading=settled, plots=False)
    assert "0 doubts, and 0 reasons" in (folder / "inspection.txt").read_text()
    refused(cli("inspect", "absent.nc"), "does not exist")


def test_inspect_takes_a_case():
    case = dataclasses.replace(load_case(written(lopsided())), friction=None)
    with pytest.warns(InputWarning, match="would be refused: The case has no friction"):
        jobs.inspect(case, plots=False)


def test_inspect_finds_a_tie_and_a_missing_name_beside_each_other():
    path = written(lopsided().assign(thk=lopsided().thickness))
    with pytest.warns(InputWarning) as caught:
        jobs.inspect(path, reading={"variables": {"friction": "c"}}, plots=False)
    said = "\n".join(str(each.message) for each in caught)
    assert "2 fields could be thickness" in said
    assert "there is no c among" in said
