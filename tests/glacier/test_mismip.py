"""Spin-up to steady state, and the MISMIP and MISMIP+ experiments."""

import dataclasses
import json

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.storage.files import Group, write_result
from hesspetsc._glacier.results import settings
from hesspetsc._glacier.transient import spin_up
from hesspetsc._glacier.transient.problem import TransientProblem
from hesspetsc._glacier.transient.scenario import Scenario
from tests.support import cli, stored, succeeded

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


def project(case, **how):
    return stored(hesspetsc.jobs.project(case, output="p.h5", overwrite=True, plots=False, **how))


def flowline():
    """MISMIP 1a on cells of 20 km. On 30 km, rounding decides between two steady lines."""
    x = np.arange(10e3, 1800e3, 20e3)
    fields = {"thickness": np.where(x < x[-1], 100.0, 0.0), "bed": 720 - 778.5 * x / 750e3}
    case = hesspetsc.Case(
        x=x,
        y=30e3 * np.arange(3),
        friction=7.624e6 / 31_557_600 ** (1 / 3),
        smb=0.3,
        **{name: np.tile(values, (3, 1)) for name, values in fields.items()},
    ).with_physics(ice_density=900, water_density=1000, gravity=9.8, sliding="weertman")
    return case.with_physics(rate_factor=4.6416e-24 * 31_557_600)


def thickening(case):
    """dh/dt on the whole grid, with no melt."""
    with TransientProblem(hesspetsc.IceProblem(case, "speed"), Scenario()) as ice:
        return spin_up._velocity_and_rate(ice, case.thickness, np.zeros((*case.shape, 2)))[1]


@pytest.mark.long
def test_a_steady_state_stays_and_lies_near_schoofs_line():
    """His boundary layer puts the line at 1052.5 km."""
    case, unrest = spin_up.steady_state(flowline())
    assert (unrest, 20 * case.grounded_fraction[1].sum()) == (0, pytest.approx(1052.5, abs=60))
    found = project(case, years=20, output_every=20)
    assert abs(found.thickness[-1] - found.thickness[0]).max() < 1e-3
    assert found.edge_gain[-1] == pytest.approx(-0.3 * 20 * 1780e3 * 90e3, rel=1e-4)


def test_a_spin_up_that_runs_out_of_steps_gives_its_drift(monkeypatch):
    monkeypatch.setattr(spin_up, "_STEPS_A_COLUMN", 1)
    monkeypatch.setattr(spin_up, "_CONTRACTION", 0.01)
    case, drift = spin_up.steady_state(flowline())
    assert drift > 1e-3
    assert drift == pytest.approx(np.sqrt(np.mean(thickening(case) ** 2)))


@pytest.mark.long
def test_mismip_plus_rests_at_450_km_on_the_whole_channel():
    case = hesspetsc.load_case("mismip-plus", cells=160)
    assert 4 * case.grounded_fraction[10].sum() == pytest.approx(450, abs=1)
    assert abs(thickening(case)).max() < 1e-6


def test_a_result_of_an_earlier_spin_up_resumes(tmp_path):
    """These fingerprints are from a result of the release that spun up the whole channel."""
    earlier = {
        "thickness": [64204.03134670054, 147.34202135431815, -137.5108630699906],
        "grounded_fraction": [48.472611474604705, 0.2658767202086847, -0.019338978406841623],
    }
    case = hesspetsc.load_case("mismip-plus", cells=160)
    now = settings.case_settings(case)
    fingerprints = json.dumps(json.loads(now["case_fingerprints"]) | earlier)
    before = now | {"case": "mismip-plus", "case_fingerprints": fingerprints}

    def resume(stored, present):
        write_result(MPI.COMM_SELF, tmp_path / "old.h5", "solve", Group(stored, {}))
        return settings.result_to_resume(tmp_path / "old.h5", "solve", present)

    assert resume(before, now)
    for name, changes, differing in (
        ("mismip-plus", {"thickness": case.thickness * (1 + 1e-5)}, "thickness"),
        ("mismip-plus", {"bed": case.bed * (1 + 1e-9)}, "bed"),
        ("a file", {"thickness": case.thickness * (1 + 1e-9)}, "thickness"),
    ):
        changed = settings.case_settings(dataclasses.replace(case, **changes))
        with pytest.raises(hesspetsc.InputError, match=f"differs in {differing}"):
            resume(before | {"case": name}, changed)


@pytest.fixture
def starts(monkeypatch, tmp_path):
    """The cases that are spun up. Each ends as a plane, and those under 160 cells still drift."""

    def steady_state(case):
        found.append(case)
        plane = (900 - case.x / 1e3 + case.y[:, np.newaxis] / 1e3) * (case.thickness > 0)
        return spin_up.with_thickness(case, plane), 0.25 * (len(case.x) < 160)

    found = []
    monkeypatch.setenv("HESSPETSC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(spin_up, "steady_state", steady_state)
    return found


def test_fine_cells_start_from_coarser_ones_with_the_physics_that_were_asked_for(starts):
    case = hesspetsc.load_case("mismip-plus", cells=400, physics={"rate_factor": 2e-17})
    assert [len(each.x) for each in starts] == [160, 200, 400]
    assert {each.physics for each in starts} == {case.physics}
    assert case.physics.rate_factor == 2e-17
    inside = np.s_[1:-1, 1:-3]
    np.testing.assert_allclose(starts[-1].thickness[inside], case.thickness[inside])
    assert ((starts[-1].thickness > 0) == (case.x < case.x[-1])).all()
    hesspetsc.load_case("mismip-plus", cells=200, physics={"rate_factor": 2e-17})
    assert len(starts) == 3
    assert hesspetsc.load_case("mismip-plus").spacing == (2000, 2000)
    hesspetsc.load_case("mismip-plus", cells=160)
    assert [each.physics.rate_factor for each in starts[3:]] == [2e-17, 1.75e-17]


def test_mismip_plus_is_kept_and_says_when_it_has_not_settled(starts):
    with pytest.warns(hesspetsc.InputWarning, match="does not come to rest.* 0.25 m/yr"):
        hesspetsc.load_case("mismip-plus", cells=40)
    run = succeeded(cli("inspect", "mismip-plus", "--cells", 40, "--no-plots"))
    assert "does not come to rest" in run.stderr + run.stdout
    assert len(starts) == 1
