"""Tests of tests/engine that hold on any ranks, as one launch of pytest for each number of them."""

from xml.etree import ElementTree

import pytest

from tests.support import ROOT, mpi_python, succeeded

_SPECTRA = "not (prior or probed or truth or samples)"
_POSTERIOR = "dense and not (1e-09 or 1000000000 or 0.001)"
_CERTIFICATES = (
    "(dense_spectrum and repeated) or (certified and repeated-block) or withheld_pair[6]"
)
_INVERSIONS = "dense and not (how1 or how2 or mass2)"
_FACTOR = "between_ranks or any_ranks"
# With more ranks than cores each message is slow, so those launches take fewer tests.
_SHORT_SPECTRA = f"{_SPECTRA} and not (any_spectrum or decades or cluster or extended)"
_POSTERIORS = dict.fromkeys(
    (
        "hessian/test_kkt_factor",
        "posterior/test_exact_posterior",
        "posterior/test_deviations_and_samples",
    ),
    _POSTERIOR,
)

# For each number of ranks, each file's tests as an expression of pytest's -k.
CHOSEN = {
    2: {
        **_POSTERIORS,
        "spectra/test_eigenpairs": _SPECTRA,
        "spectra/test_diagnostics": _SPECTRA,
        "spectra/test_certificates": (
            f"{_CERTIFICATES} or hessian[ad] or weight or resume or prior or refused"
        ),
        "hessian/test_callers_matrices": _SPECTRA,
        "linalg/test_cholesky": _FACTOR,
        "storage/test_files": "in_step",
        "models/test_matrix_files": "not no_mpi",
        "posterior/test_chain": "creeps or (refills and exact)",
        "spectra/test_density": "one_rank or degenerate",
        "posterior/test_inference": f"{_SPECTRA} and closed_form",
        "priors/test_priors": _INVERSIONS,
        "priors/test_matern": "not False",
        "optimise/test_inversions": _INVERSIONS,
        "optimise/test_trust_region": _INVERSIONS,
        "test_any_model": "matrices or jax",
        "models/test_function_problem": "not (saddle or valley or 64 or weak or hundred)",
    },
    3: {
        **_POSTERIORS,
        "spectra/test_eigenpairs": _SHORT_SPECTRA,
        "spectra/test_diagnostics": _SHORT_SPECTRA,
        "spectra/test_certificates": _CERTIFICATES,
        "test_any_model": "callbacks",
        "models/test_function_problem": "not (loss or lbfgs or bounds or 320 or weak or hundred)",
        "models/test_jax_problem": (
            "not (ice or invert or rounding or broadcasting or overwritten or beyond)"
        ),
    },
    4: {"spectra/test_certificates": f"{_CERTIFICATES} or ends_inside"},
    5: {"linalg/test_cholesky": _FACTOR},
}
# The ranks' printed lines can be cut into each other, so each rank writes a report of its own.
_PYTEST = """
import os, sys, pytest
sys.exit(pytest.main([f"--junitxml={sys.argv[1]}/{os.getpid()}.xml", *sys.argv[2:]]))
"""


def files_that_ran(report):
    cases = ElementTree.parse(report).iter("testcase")
    return {case.get("classname") for case in cases if case.find("skipped") is None}


@pytest.mark.parametrize(
    "ranks", [2, *(pytest.param(more, marks=pytest.mark.long) for more in (3, 4, 5))]
)
def test_dense_answers(ranks, tmp_path):
    files = {ROOT / f"tests/engine/{name}.py": tests for name, tests in CHOSEN[ranks].items()}
    chosen = " or ".join(f"({path.name} and ({tests}))" for path, tests in files.items())
    options = ["-q", "-x", "-p", "no:cacheprovider", "--color=no", "-k", chosen]
    succeeded(mpi_python(ranks, "-c", _PYTEST, tmp_path, *options, *files, seconds=900))
    modules = {"tests.engine." + name.replace("/", ".") for name in CHOSEN[ranks]}
    assert [files_that_ran(report) for report in tmp_path.iterdir()] == [modules] * ranks
