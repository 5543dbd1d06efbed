"""The commands, their files and their exit codes, on one rank."""

import json
import resource
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.linalg
import xarray

from hesspetsc._cli.parser import COMMANDS, split_arguments
from hesspetsc._engine.storage.safe_files import locked
from hesspetsc._glacier.physics import ssa
from tests.support import ROOT, cli, lopsided, refused, stored, succeeded, written

pytestmark = pytest.mark.usefixtures("folder")
SMALL = ["twisty-stream", "--cells", 12]
SPECTRUM = ["spectrum", *SMALL, "--output", "s.h5"]


def pictures(folder):
    return {path.stem for path in Path(folder).glob("*.png") if path.read_bytes()[1:4] == b"PNG"}


def test_compare_writes_what_the_interface_names():
    succeeded(cli("compare", *SMALL, "--modes", 4, "--output", "out"))
    assert pictures("out") == {"eigenvalues", "eigenvectors", "residuals", "angles"}
    for engine in ("h5netcdf", "netcdf4"):
        with xarray.open_dataset("out/ad.h5", engine=engine) as result:
            assert result.eigenvectors.dims == ("mode", "y", "x")
            assert (result.format_version, result.converged, result.hessian) == (1, 1, "ad")
            assert all("units" in each.attrs for each in result.variables.values())
    a, b = (stored(f"out/{kind}.h5").eigenvectors.reshape(4, -1).T for kind in ("ad", "sosa"))
    table = stored("out/angles.h5").principal_angles
    for k in range(1, 5):
        np.testing.assert_allclose(
            table[k - 1, :k], scipy.linalg.subspace_angles(a[:, :k], b[:, :k])[::-1]
        )
    assert json.loads(Path("out/summary.json").read_text())["ad"]["modes"] == 4

    succeeded(cli("angles", "out/ad.h5", "out/sosa.h5", "--output", "again.h5"))
    np.testing.assert_array_equal(stored("again.h5").principal_angles, table)
    succeeded(cli("compare", *SMALL, "--modes", 6, "--output", "out", "--resume", "--no-plots"))
    assert stored("out/angles.h5").principal_angles.shape == (6, 6)
    assert not pictures("out")


def test_hvp_and_plot_with_two_controls_and_an_awkward_name():
    name = written(lopsided(), "$\\frac{$ 氷.nc")
    succeeded(cli("hvp", name, "--control", "both", "--output", "h.h5"))
    result = stored("h.h5")
    assert result.hvp_sosa.shape == (2, 11, 14)
    np.testing.assert_allclose(
        result.direction, result.gradient_ad / np.linalg.norm(result.gradient_ad)
    )
    speed = np.hypot(result.speed, 1)[result.mask > 0]
    assert result.functional_value == pytest.approx(speed.sum() * 6e6)
    succeeded(cli("plot", "h.h5", "--output", "figures"))
    assert pictures("figures") == {"products"}
    refused(cli("plot", "h.h5", "--output", "figures"), "--overwrite")


@pytest.mark.long
@pytest.mark.parametrize("sliding", ["linear", "weertman", "coulomb"])
@pytest.mark.parametrize("control", ["stiffness", "friction", "both"])
def test_verify_each_law_and_control(sliding, control):
    options = ["--sliding", sliding, "--control", control, "--friction-speed", 100]
    kinds = ("ad", "sosa", "gauss-newton") if (sliding, control) == ("coulomb", "both") else ("ad",)
    for kind in kinds:
        run = succeeded(cli("verify", written(lopsided()), *options, "--hessian", kind))
        assert "Gradient order 2.0" in run.stdout


def test_verify_fails_on_a_wrong_derivative(monkeypatch):
    import jax

    right = ssa.stress.viscosity
    monkeypatch.setattr(
        ssa.stress,
        "viscosity",
        lambda strain, *rest: right(jax.lax.stop_gradient(strain), *rest),
    )
    run = cli("verify", *SMALL, "--gravity", 9.8)  # A constant that no compiled kernel has.
    assert run.returncode == 1
    assert "verify failed: Gradient order" in run.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give a command"),
        ("solve twisty", "built-in cases"),
        ("solve twisty-stream --cells 0", "--cells"),
        ("solve twisty-stream --cells 200000", "GB"),
        ("spectrum twisty-stream --cells 700 --modes 400000", "GB"),
        ("spectrum twisty-stream --cells 5 --modes 26", "dimension is 25"),
        ("spectrum twisty-stream --cells 12 --groups 2", "--groups"),
        ("spectrum twisty-stream --cells 12 -eps_type nonsense", "nonsense"),
        ("spectrum twisty-stream --cells 12 -eps_tol 2", "-eps_tol"),
        ("spectrum twisty-stream --resume", "--output"),
        ("spectrum twisty-stream -modes 3", "two dashes"),
        ("spectrum twisty-stream --mode 3", "Did you mean --modes?"),
        ("solve twisty-stream --rate-factor nan", "--rate-factor"),
        ("solve twisty-stream --glen-exponent -3", "--glen-exponent"),
        ("solve twisty-stream --ice-density 2000", "--ice-density"),
        ("solve twisty-stream --spacing 100", "--spacing"),
        ("solve twisty-stream --output /dev/null/a.h5", "cannot be written"),
        ("solve twisty-stream --output . --overwrite", "not a regular file"),
    ],
)
def test_bad_usage(folder, words, message):
    refused(cli(*words.split()), message)
    assert not list(folder.iterdir())


def test_one_dash_goes_to_petsc():
    line = "-log_view spectrum -eps_monitor a.nc --bounds -1.7e6 0 -eps_target -2 -ksp_view :x.txt"
    ours, theirs = split_arguments(line.split())
    assert [word.strip() for word in ours] == ["spectrum", "a.nc", "--bounds", "-1.7e6", "0"]
    assert " ".join(theirs) == "-log_view -eps_monitor -eps_target -2 -ksp_view :x.txt"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    assert f"mpiexec -n 2 hesspetsc {command} " in succeeded(cli(command, "--help")).stdout


def test_nothing_is_overwritten_unasked():
    for _ in range(2):
        assert succeeded(cli("solve", *SMALL, "--quiet")).stdout == ""
    first, _ = sorted(Path("results").iterdir())
    refused(cli("solve", *SMALL, "--output", first), "--overwrite")
    refused(cli("solve", written(lopsided()), "--output", "case.nc", "--overwrite"), "input")
    with locked(first):
        refused(cli("solve", *SMALL, "--output", first, "--overwrite"), "Another job")


def test_what_did_converge_is_saved_and_marked():
    run = cli(*SPECTRUM, "--modes", 20, "-eps_max_it", 1, "-eps_ncv", 22)
    partial = stored("s.h5")
    assert (run.returncode, partial.converged) == (3, 0)
    assert 0 < len(partial.eigenvalues) == len(partial.eigenvectors) < 20
    succeeded(cli(*SPECTRUM, "--modes", 20, "--resume"))
    np.testing.assert_array_equal(stored("s.h5").eigenvectors[0], partial.eigenvectors[0])
    assert cli("solve", *SMALL, "--output", "v.h5", "-snes_max_it", 1).returncode == 3
    assert stored("v.h5").converged == 0


def test_a_spectrum_with_no_pairs_opens_and_resumes():
    assert cli(*SPECTRUM, "--modes", 3, "-eps_max_it", 1, "-eps_ncv", 4).returncode == 3
    with xarray.open_dataset("s.h5") as result:
        assert result.eigenvectors.shape == (0, 12, 12)
    succeeded(cli(*SPECTRUM, "--modes", 3, "--resume"))


@pytest.mark.parametrize("solver", ["krylov-schur", "block"])
def test_resume_extends_and_stops_at_a_threshold(solver):
    succeeded(cli("spectrum", *SMALL, "--modes", 30, "--output", "whole.h5"))
    whole, command = stored("whole.h5"), [*SPECTRUM, "--solver", solver, "--resume"]
    threshold = ["--min-eigenvalue", whole.eigenvalues[6:8].mean()]
    succeeded(cli(*command, *threshold))
    assert len(stored("s.h5").eigenvalues) == 7
    before = Path("s.h5").read_bytes()
    for enough in (threshold, ["--modes", 7], ["--modes", 3]):
        succeeded(cli(*command, *enough))
        assert Path("s.h5").read_bytes() == before
    with h5py.File("s.h5"):  # As a viewer would hold it.
        succeeded(cli(*command, "--modes", 30))
    np.testing.assert_allclose(stored("s.h5").eigenvalues, whole.eigenvalues, rtol=1e-9)
    assert stored("s.h5").orthogonality_residual.max() < 1e-10


def test_resume_names_the_difference():
    command = ["spectrum", written(lopsided()), "--modes", 2, "--output", "s.h5", "--resume"]
    succeeded(cli(*command))
    refused(cli(*command, "--hessian", "sosa"), "hessian is ad there and sosa here")
    refused(cli(*command, "--ice-density", 900), "ice-density")
    refused(cli(*command, "-eps_tol", 1e-12), "-eps_tol")
    changed = lopsided()
    changed.bed[2, 2] += 0.01
    written(changed)
    refused(cli(*command), "differs in bed")


def test_a_full_disk_leaves_the_last_good_file(folder):
    succeeded(cli(*SPECTRUM, "--modes", 2))
    before, limits = Path("s.h5").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 5000, limits[1]))
    try:
        run = cli(*SPECTRUM, "--modes", 40, "--resume")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert run.returncode == 1
    assert "could not be written" in run.stderr
    assert [path.read_bytes() for path in folder.iterdir()] == [before]


def test_format_1_opens_and_resumes_and_a_newer_one_is_refused():
    shutil.copy(ROOT / "tests/fixtures/spectrum-format-1.h5", "s.h5")
    old = stored("s.h5")
    succeeded(cli(*SPECTRUM, "--modes", 6, "--resume"))
    succeeded(cli("spectrum", *SMALL, "--modes", 6, "--output", "fresh.h5"))
    np.testing.assert_array_equal(stored("s.h5").eigenvectors[:3], old.eigenvectors)
    np.testing.assert_allclose(
        stored("s.h5").eigenvectors, stored("fresh.h5").eigenvectors, atol=1e-6
    )
    with h5py.File("s.h5", "r+") as file:
        file.attrs["format_version"] = 2
    for words in ([*SPECTRUM, "--resume"], ["plot", "s.h5"], ["angles", "s.h5", "fresh.h5"]):
        refused(cli(*words), "format_version 2")


def test_an_inversion_of_format_1_resumes_and_serves_as_a_case():
    shutil.copy(ROOT / "tests/fixtures/inversion-format-1.h5", "i.h5")
    old, command = stored("i.h5"), ["invert", *SMALL, "--output", "i.h5", "--resume"]
    refused(cli(*command, "--prior-std", 0.2), "prior-std")
    succeeded(cli(*command, "--no-plots"))
    result = stored("i.h5")
    assert (old.converged, result.converged) == (0, 1)
    np.testing.assert_array_equal(result.cost[: len(old.cost)], old.cost)
    assert (np.diff(result.cost) <= 0).all()
    succeeded(cli("solve", "i.h5", "--output", "v.h5"))
    np.testing.assert_allclose(stored("v.h5").vx, result.vx, rtol=1e-7)


def test_invert_and_uncertainty_draw_their_maps():
    succeeded(cli("invert", written(lopsided()), "--calibrate", "none", "--output", "i.h5"))
    assert stored("i.h5").rms_misfit[-1] < stored("i.h5").rms_misfit[0] / 3
    succeeded(cli("uncertainty", "i.h5", "--modes", 80, "--samples", 3, "--output", "u.h5"))
    result = stored("u.h5")
    assert result.samples.shape == (3, 2, 11, 14)
    assert result.quantity_std[-1] == pytest.approx(result.quantity_std_by_cg, rel=0.05)
    assert result.posterior_std.sum() < 0.95 * result.prior_std.sum()
    assert pictures(".") == {"i-maps", "i-convergence", "u-maps", "u-spectrum"}
    for command in ("uncertainty", "solve"):
        refused(cli(command, "u.h5"), "`invert`")


def test_doubtful_inversions_are_pointed_out():
    one_step = ["--no-plots", "-tao_max_it", 1]
    refused(cli("invert", *SMALL, "--prior-length", 20), "in metres")
    first = cli("invert", *SMALL, *one_step, "--prior-std", 0.4, "--output", "i.h5")
    size = abs(stored("i.h5").log_stiffness).max()
    assert f"{size:.2f}, or {size / 0.4:.1f} prior deviations" in first.stdout
    refused(second := cli("invert", "i.h5", *one_step), "twice", "--resume")
    assert "has not converged" in second.stderr
    refused(cli("uncertainty", "i.h5", "--hessian", "gauss-newton"), "not the MAP estimate")


def test_a_petsc_option_with_two_dashes():
    refused(cli("solve", *SMALL, "--snes_rtol", 1e-4), "one dash")


def test_a_fit_far_outside_the_errors_is_pointed_out():
    options = ["--no-plots", "--control", "both", "-tao_max_it", 1]
    for error, warned in ((0.1, True), (1000, False)):
        run = cli("invert", written(lopsided()), *options, "--observation-error", error)
        assert ("Raise --observation-error" in run.stderr) == warned


def test_a_file_is_not_taken_for_the_built_in_domain_of_its_name():
    path = written(lopsided().drop_vars(["vx", "vy"]), "ice-shelf.nc")
    refused(cli("invert", path), "no observed")


def test_a_count_of_one_is_singular_and_braces_in_a_name_stay_text():
    glacier = lopsided()
    glacier["bed"][3, 3] = np.nan
    refused(cli("solve", written(glacier)), "has 1 missing value under")
    glacier["mask"] = (glacier.thickness > 0) * 2
    glacier["mask"][3, 3] = 0
    refused(cli("solve", written(glacier, "{a}.nc")), "{a}.nc", "denies 1 cell of ice")


def test_pairs_that_do_not_lead_are_never_resumed():
    command = [*SPECTRUM, "--functional", "speed"]
    succeeded(cli(*command, "--modes", 4, "-eps_largest_real", "-eps_ncv", 144))
    for _ in ("marked so", "as the release stored them"):
        before = Path("s.h5").read_bytes()
        for modes in (4, 5):
            refused(cli(*command, "--modes", modes, "--resume"), "not the leading ones")
        assert Path("s.h5").read_bytes() == before
        with h5py.File("s.h5", "r+") as file:
            file.attrs.pop("leading", None)
    succeeded(cli(*command, "--modes", 4, "--overwrite"))
    refused(cli(*command, "--modes", 4, "--resume", "-eps_largest_real"), "-eps_largest_real")
