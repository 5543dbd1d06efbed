"""The manual's examples run, and it names all that is public."""

import inspect
import operator
import re
import shlex

import numpy as np
import pytest
import scipy.io

import hesspetsc
from hesspetsc._cli.parser import OWN_FLAGS
from hesspetsc._glacier.domains import EXTENTS
from tests.support import ROOT, cli, lopsided, succeeded, written

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)
API = re.findall(r"^ *- `([\w.]+)`: \w", (ROOT / "docs/api.md").read_text(), re.MULTILINE)


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def made_small(words):
    words = [*words, "--no-plots"]
    if words[1] in EXTENTS:
        words += ["--cells", 12]
    if words[0] in ("spectrum", "compare", "uncertainty"):
        words += ["--modes", 4]
    if words[0] == "project":
        words += ["--years", 1, "--output-every", 1]
    return words


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(folder, page):
    """A small made-up glacier stands in for each file that they name."""
    if page.name == "fenicsx.md":
        pytest.importorskip("dolfinx")
    glacier = lopsided().assign_coords(x=lambda d: d.x - 1.7e6, y=lambda d: d.y + 1.3e6)
    for axis in "xy":
        glacier[axis].attrs["units"] = "m"
    if page.name == "README.md":  # Its commands have no options.
        glacier["smb"] = (0 * glacier.thickness + 0.3).assign_attrs(units="m/yr")
    parts = {"bedmachine.nc": glacier[["thickness", "bed"]], "velocity.nc": glacier[["vx", "vy"]]}
    for name in set(re.findall(r"\w+\.nc\b", page.read_text())):
        written(parts.get(name, glacier), name)
    for name in set(re.findall(r"\w+\.mtx\b", page.read_text())):
        scipy.io.mmwrite(name, np.diag(np.arange(1.0, 9)))
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(text, names)
            (folder / "model.py").write_text(text)
            continue
        for line in text.splitlines():
            program, *words = shlex.split(line, comments=True)
            assert program == "./run"
            if words != ["tests"]:
                succeeded(cli(*made_small(words)))
    if page.name == "library.md":
        found = hesspetsc.eigenpairs(hesspetsc.hessian(names["point"]), 2).eigenvalues
        np.testing.assert_allclose(found, [100**2, 99**2])
        fitted = names["problem"].value()
        names["problem"].control.set(0.1)
        assert fitted < 1e-4 * names["problem"].value()


def test_the_manual_has_every_option():
    assert not OWN_FLAGS - set(re.findall(r"--[a-z-]+", MANUAL))


def test_the_manual_invents_no_option():
    of_other_tools = {"--bind-to", "--mpi", "--no-deps", "--system-site-packages"}
    of_other_tools |= {"--with-precision", "--with-scalar-type"}
    scripts = [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("drivers/*.py")]
    of_scripts = set(re.findall(r'"(--[a-z-]+)"', "".join(each.read_text() for each in scripts)))
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", MANUAL))
    assert not named - OWN_FLAGS - of_scripts - of_other_tools


@pytest.mark.parametrize(
    "name", [*hesspetsc.__all__, *(f"jobs.{each}" for each in hesspetsc.jobs.__all__)]
)
def test_every_public_name_is_in_the_api(name):
    """The page has a line on it, and its docstrings, which fill the site, name its arguments."""
    assert name in API
    item = operator.attrgetter(name)(hesspetsc)
    words = set(re.findall(r"\w+", item.__doc__))
    if name not in ("ComposedHessian", "Posterior") and not name.startswith(("Input", "Not")):
        assert not {key for key in inspect.signature(item).parameters if key[0] != "_"} - words
    if inspect.isclass(item) and name != "ComposedHessian":  # Only PETSc calls its methods.
        members = dict(inspect.getmembers(item))
        members.pop("require_alive", None)  # It is the engine's own, and the site leaves it out.
        for key, member in members.items():
            if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                assert member.__doc__, key


def test_the_api_invents_no_name():
    jobs = {f"jobs.{each}" for each in hesspetsc.jobs.__all__}
    assert set(API) - jobs == {*hesspetsc.__all__, "FormProblem", "jobs"}


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {hesspetsc.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {hesspetsc.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_links_lead_somewhere():
    """Anchors are checked by docs/build-site."""
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
