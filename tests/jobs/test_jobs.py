"""The commands as functions."""

import inspect
import os
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import hesspetsc
from hesspetsc import jobs
from hesspetsc._cli.parser import COMMANDS, build_parser, with_flags
from hesspetsc._engine.options import declared
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading.options import ReadingOptions
from tests.support import ROOT, cli, lopsided, stored, succeeded, written

pytestmark = pytest.mark.usefixtures("folder")
SPECTRUM = ROOT / "tests/fixtures/spectrum-format-1.h5"
CALLS = {
    "solve": ([], {}),
    "hvp": ([], {"control": "friction"}),
    "spectrum": ([], {"modes": 3, "hessian": "sosa"}),
    "compare": ([], {"modes": 3, "solver": "block"}),
    "invert": ([], {"prior_std": 0.2, "seed": 3, "tolerance": 5.0}),
    "angles": ([SPECTRUM, SPECTRUM], {"modes": 2}),
    "uncertainty": (["i.h5"], {"modes": 3, "samples": 2, "hessian": "gauss-newton"}),
}


@pytest.fixture
def case():
    return hesspetsc.load_case("twisty-stream", cells=12)


def surroundings():
    return dict(os.environ), [signal.getsignal(number) for number in signal.valid_signals()]


@pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_job_gives_its_commands_file_in_silence(name, case, capfd):
    paths, options = CALLS[name]
    if name == "uncertainty":
        jobs.invert(case, plots=False, output="i.h5")
    flags = [
        word for key, value in options.items() for word in (f"--{key}".replace("_", "-"), value)
    ]
    inputs = paths or ["twisty-stream", "--cells", 12]
    succeeded(cli(name, *inputs, *flags, "--no-plots", "--output", "command"))
    before = surroundings()
    path = getattr(jobs, name)(*paths or [case], **options, plots=False, output="job")
    assert (path, surroundings(), capfd.readouterr()) == (Path("job"), before, ("", ""))
    for member in ("ad.h5", "sosa.h5", "angles.h5") if name == "compare" else ("",):
        ours, theirs = (vars(stored(Path(each, member))) for each in ("job", "command"))
        assert ours.keys() == theirs.keys()
        assert ours["command"].startswith(f"hesspetsc.jobs.{name}(")
        for key in ours.keys() - {"command", "seconds", *("spectrum_" + k for k in "ab")}:
            np.testing.assert_array_equal(ours[key], theirs[key], err_msg=key)


def test_plot_gives_its_commands_figures():
    succeeded(cli("plot", SPECTRUM, "--output", "command"))
    folder = jobs.plot(str(SPECTRUM))
    assert folder == Path("results/spectrum-format-1-plot")
    for name in ("eigenvalues.png", "eigenvectors.png", "residuals.png"):
        assert (folder / name).read_bytes() == Path("command", name).read_bytes()


def test_verify_reports_its_commands_lines(case):
    lines = []
    jobs.verify(case, hessian="sosa", report=lines.append)
    run = succeeded(cli("verify", "twisty-stream", "--cells", 12, "--hessian", "sosa"))
    assert lines == run.stdout.splitlines()


@pytest.mark.parametrize("name", COMMANDS)
def test_a_job_takes_every_option_of_its_command(name):
    parser = next(each.choices for each in build_parser()._actions if each.dest == "command")[name]
    options = {each.dest for each in parser._actions if each.option_strings}
    for_the_case = {*declared(ReadingOptions), *declared(Physics), "help"}
    assert options - for_the_case <= set(inspect.signature(getattr(jobs, name)).parameters)


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("spectrum", "modes", 0),
        ("spectrum", "modes", 145),
        ("spectrum", "hessian", "exact"),
        ("compare", "min_eigenvalue", -1.0),
        ("compare", "groups", 2),
        ("invert", "prior_std", float("nan")),
        ("invert", "seed", -1),
        ("hvp", "observations", "twin"),
    ],
)
def test_a_caller_gets_the_commands_refusal(folder, case, name, option, value):
    with pytest.raises(hesspetsc.InputError) as refusal:
        getattr(jobs, name)(case, **{option: value})
    run = cli(name, "twisty-stream", "--cells", 12, f"--{option}".replace("_", "-"), value)
    message = with_flags(str(refusal.value))
    assert (run.returncode, run.stderr) == (2, f"hesspetsc: error: {message}\n")
    assert f"--{option}".replace("_", "-") in message
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("message", "on_the_command_line"),
    [
        ("Raise `max_step` or `modes`.", "Raise --max-step or --modes."),
        ('Use `method="low-rank"`, or `groups=1`.', "Use --method low-rank, or --groups 1."),
        ("`variables` and `ice_density`", "--var and --ice-density"),
        ("`comm`, `invert`, `path` and modes", "`comm`, `invert`, `path` and modes"),
        ("See `hesspetsc solve --help`.", "See `hesspetsc solve --help`."),
    ],
)
def test_only_keywords_that_have_a_flag_become_flags(message, on_the_command_line):
    assert with_flags(message) == on_the_command_line


def test_mistakes_that_only_python_allows(case):
    wrong = {"modes": 2.5, "comm": "world", "resume": "no", "stop": True, "case": "ice-shelf"}
    for name, value in {**wrong, "observations": np.zeros(3)}.items():
        with pytest.raises(hesspetsc.InputError, match=name):
            jobs.spectrum(**{"case": case, name: value})
    with pytest.raises(TypeError, match="mode"):
        jobs.spectrum(case, mode=3)
    with pytest.raises(hesspetsc.InputError, match="is an input"):
        jobs.solve(hesspetsc.load_case(written(lopsided())), output="case.nc", overwrite=True)


def test_progress_and_the_wish_to_stop_are_callbacks(case):
    seen, options = [], {"modes": 60, "solver": "block", "output": "s.h5", "resume": True}
    with pytest.raises(hesspetsc.NotConverged, match="told to stop"):
        jobs.spectrum(
            case, **options, progress=lambda *now: seen.append(now), stop=lambda: len(seen) == 9
        )
    partial = stored("s.h5")
    assert (seen[-1][0], *seen[-1][2:], partial.converged) == ("ad", 60, partial.hvp_count, 0)
    assert 0 < len(partial.eigenvalues) < 60
    assert len(stored(jobs.spectrum(case, **options)).eigenvalues) == 60


def test_an_error_in_a_callback_is_raised_after_a_save(case):
    def fail(*now):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        jobs.spectrum(case, modes=60, solver="block", output="s.h5", progress=fail)
    assert not stored("s.h5").converged


@pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning")
@pytest.mark.parametrize("checks", [0, 2])
def test_a_failure_while_sampling_loses_only_the_samples(case, monkeypatch, checks):
    fit = jobs.invert(case, plots=False)
    options = {"modes": 2, "hessian": "gauss-newton", "samples": 2, "plots": False}
    whole, draw = stored(jobs.uncertainty(fit, **options)), hesspetsc.Posterior.samples

    def fail_after_one(posterior, _count, seed):
        yield from draw(posterior, 1, seed)
        raise hesspetsc.NotConverged("Too inaccurate.")

    monkeypatch.setattr(hesspetsc.Posterior, "samples", fail_after_one)
    with pytest.raises(hesspetsc.NotConverged, match=r"Too inaccurate\. p\.h5 holds"):
        jobs.uncertainty(fit, **options, check_samples=checks, output="p.h5")
    saved = stored("p.h5")
    np.testing.assert_array_equal(saved.posterior_std, whole.posterior_std)
    assert (whole.converged, saved.converged, len(saved.samples)) == (1, 0, 0)


def test_the_disk_must_hold_every_control_and_every_spectrum(case, monkeypatch):
    fit = jobs.invert(case, control="both", tolerance=50, plots=False)
    room = SimpleNamespace(free=8 * case.thickness.size * 150)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: room)
    with pytest.raises(hesspetsc.InputError, match="disk"):
        jobs.uncertainty(fit, modes=2, samples=100)
    with pytest.raises(hesspetsc.InputError, match=r"ad\.h5 and .*sosa\.h5 .* disk"):
        jobs.compare(case, modes=100)


def test_none_stands_for_the_default(case):
    path = jobs.invert(case, seed=None, control=None, overwrite=None, tolerance=50, plots=False)
    assert (stored(path).seed, stored(path).control, len(stored(path).cost) > 1) == (
        0,
        "stiffness",
        1,
    )
