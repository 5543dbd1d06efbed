"""The tutorials' own commands and code run, on smaller cases, and give what the pages say."""

import dataclasses
import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import hesspetsc
from hesspetsc._cli.parser import build_parser
from tests.support import ROOT, cli, lopsided, mpi_python, stored, succeeded, written

pytestmark = pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning")


def blocks(page, language):
    text = (ROOT / "docs/tutorials" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(*scripts):
    return [shlex.split(line) for line in "".join(scripts).replace("\\\n", "").splitlines()]


def run(command, *more):
    program, *words = command
    assert program == "./run"
    return succeeded(cli(*words, *more, "--no-plots"))


def test_the_papers_comparison(folder):
    (command,) = commands(*blocks("paper.md", "sh"))
    run(command, "--cells", 12, "--modes", 4)
    ad, sosa, angles = (stored(f"results/stream/{name}.h5") for name in ("ad", "sosa", "angles"))
    assert 2.5 < ad.eigenvalues[0] / sosa.eigenvalues[0] < 4.5
    assert angles.principal_angles[2, 2] < np.pi / 8
    assert max(ad.eigen_residual.max(), sosa.eigen_residual.max()) < 1e-7


@pytest.fixture
def small_twin(folder, monkeypatch):
    """A small glacier with linear sliding stands in for MISMIP+, and this gives its options.

    The other tests have compiled its kernels. Those of MISMIP+ would take over a minute.
    """
    load_case, linear = hesspetsc.load_case, "Pa yr/m"
    small = load_case(written(lopsided()[["thickness", "bed", "friction"]]))

    def load_small_case(source, **options):
        if source == "mismip-plus":
            return dataclasses.replace(small, smb=0.3).with_physics(rate_factor=1e-17)
        return load_case(source, **options | {"physics": {}, "units": {"friction": linear}})

    monkeypatch.setattr(hesspetsc, "load_case", load_small_case)
    return ["--sliding", "linear", "--units", f"friction={linear}"]


@pytest.mark.long
def test_the_twins_true_sea_level_is_within_the_error_bar(small_twin, monkeypatch):
    (setup,), (_, driver), inspect, *steps = commands(*blocks("sea-level.md", "sh")[:-1])
    assert os.access(ROOT / setup, os.X_OK)
    monkeypatch.setattr(sys, "argv", [driver])
    runpy.run_path(str(ROOT / driver), run_name="__main__")
    assert "1 doubt, and 0 reasons to refuse" in run(inspect).stdout
    smaller = {
        "uncertainty": ["--modes", 1, "--samples", 0],
        "project": ["--years", 1, "--output-every", 1, "--melt", "depth"],
    }
    for command in steps:
        run(command, *smaller.get(command[1], []), *small_twin * ("--sliding" in command))

    fit, found, truth = (stored(f"results/{n}.h5") for n in ("inversion", "projection", "truth"))
    assert fit.rms_misfit[-1] < 15 < fit.rms_misfit[0] / 2
    guess, true = (stored(f"results/{name}.nc").friction for name in ("glacier", "truth"))
    error = np.log(guess / true)[fit.mask == 1]
    left = error + fit.log_friction[fit.mask == 1]
    assert left.std() < 0.9 * error.std()
    posterior = stored("results/posterior.h5")
    assert np.mean(abs(left) < 2 * posterior.posterior_std[1][fit.mask == 1]) > 0.85

    std = found.sea_level_std[-1]
    assert abs(found.sea_level[-1] - truth.sea_level[-1]) < 3 * std
    assert 3 * std < found.sea_level_prior_std[-1]
    assert min(found.sea_level_smb_std[-1], found.sea_level_melt_std[-1]) > 0
    assert 0 < found.sounding_gain.max() < 1


def test_pine_island_is_read_and_its_commands_parse(folder, data):
    """Its fit takes minutes, and is left to benchmarks/error_budget.py."""
    script = blocks("sea-level.md", "sh")[-1].replace("$HESSPETSC_TEST_DATA", str(data))
    assignment, rest = script.split("\n", 1)
    name, path = assignment.split("=", 1)
    inspect, *others = commands(rest.replace(f"${name}", shlex.quote(path)))
    printed = run(inspect).stdout
    assert all(f"{role} in {Path(path).name}" in printed for role in ("dhdt", "smb", "friction"))
    assert "0 reasons to refuse" in printed
    for _, *words in others:
        build_parser().parse_args(words)


def solved(scripts, index, kept):
    """Run the blocks as a script with PETSc options, and return the arrays that `kept` names.

    It must obey the options, and print the page's numbers.
    """
    Path("script.py").write_text("".join(scripts) + f"np.savez('kept.npz', {kept})")
    options = "-ksp_converged_reason", "-tao_monitor", "-eps_view"
    printed = succeeded(mpi_python(1, "script.py", *options)).stdout
    for words in ("Linear solve converged", "Function value", "EPS Object"):
        assert words in printed
    text = (ROOT / "docs/tutorials/own-pde.md").read_text()
    eigenvalues, informed = re.findall(r"It prints (?:about )?`\[(.*?)\] (\d+)`", text)[index]
    ((values, count),) = re.findall(r"^\[(.*?)\] (\d+)$", printed, re.MULTILINE)
    np.testing.assert_allclose(*(np.array(v.split(), float) for v in (values, eigenvalues)), 0.01)
    assert count == informed
    return dict(np.load("kept.npz"))


def test_your_own_pde_in_jax(folder):
    kept = "estimate=estimate, truth=truth, std=std"
    names = solved(blocks("own-pde.md", "python")[:3], 0, kept)
    error = names["estimate"] - names["truth"]
    assert error.std() < 0.3 * names["truth"].std()
    assert np.mean(abs(error) < 2 * names["std"]) > 0.95
    assert Path("conductivity.png").exists()


def test_your_own_model_in_time(folder, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("ring.py").write_text(blocks("own-pde.md", "python")[3])
    for command in commands(*blocks("own-pde.md", "sh")):
        run(command)
    posterior, truth = stored("posterior.h5"), np.exp(-(((np.arange(100) - 40) / 8) ** 2))
    assert np.mean(abs(posterior.control - truth) < 2 * posterior.posterior_std) > 0.9
    assert posterior.posterior_std.max() < 0.3 * posterior.prior_std.min()
    assert posterior.posterior_std[48] < posterior.posterior_std[53] / 2


def test_your_own_pde_in_fenicsx(folder):
    pytest.importorskip("dolfinx")
    kept = "points=V.tabulate_dof_coordinates(), m=m.x.array"
    names = solved(blocks("own-pde.md", "python")[-1:], 1, kept)
    x, y, _ = names["points"].T
    truth = np.sin(2 * np.pi * x) * np.sin(np.pi * y)
    assert (names["m"] - truth).std() < 0.4 * truth.std()
