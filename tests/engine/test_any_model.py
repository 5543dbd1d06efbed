"""Random nonlinear models in any units get dense algebra's answers, with default arguments."""

import functools
import importlib.util

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hesspetsc
from tests.engine.reacting_fields import ByHand, InForms, InJax, Model, Units
from tests.support import dense_matrix, distributed, gathered

pytestmark = pytest.mark.filterwarnings("error::hesspetsc.InputWarning")

FACTORS = st.sampled_from([1.0, 1e-15, 1e15, 1e-7, 1e4])
PAIRS = st.tuples(FACTORS, FACTORS)
WRITERS = [
    pytest.param(ByHand, id="matrices"),
    pytest.param(functools.partial(ByHand, callbacks=True), id="callbacks"),
    pytest.param(InJax, id="jax"),
    pytest.param(
        InForms,
        id="forms",
        marks=pytest.mark.skipif(not importlib.util.find_spec("dolfinx"), reason="needs DOLFINx"),
    ),
]


def assert_near(found, right, share):
    assert_allclose(found, right, rtol=0, atol=share * np.abs(right).max())


@pytest.mark.parametrize("writer", WRITERS)
# Shrinking a failure would take minutes, and could part the ranks.
@settings(
    max_examples=8,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
@given(
    seed=st.integers(0, 2**16),
    penalty=st.sampled_from([0.0, 1e12]),
    units=st.builds(Units, PAIRS, PAIRS, FACTORS, FACTORS),
)
@example(seed=1, penalty=1e12, units=Units())
@example(seed=2, penalty=0.0, units=Units(equations=(1e15, 1.0), cost=1e-15))
@example(seed=3, penalty=0.0, units=Units(fields=(1.0, 1e15), cost=1e15))
def test_any_model_in_any_units(writer, seed, penalty, units):
    model = Model(seed, penalty)
    written = writer(model, units)
    problem, nodes = written.problem, written.nodes
    control, order = problem.control, np.argsort(nodes)

    def natural(vec):
        return gathered(vec)[order] / units.control

    control.array[:] = units.control * model.mean[nodes][slice(*control.getOwnershipRange())]
    states = zip(written.state(), units.fields, model.state(model.mean), strict=True)
    for found, unit, right in states:
        assert_near(found / unit, right, 1e-8)
    assert problem.value() / units.cost == pytest.approx(model.misfit(model.mean), rel=1e-8)
    unit = units.cost / units.control**2
    assert_near(natural(hesspetsc.gradient(problem)) / unit, model.gradient(model.mean), 1e-7)
    with hesspetsc.hessian(problem) as hessian:
        found = dense_matrix(hessian)[np.ix_(order, order)]
    assert_near(found / unit, model.hessian(model.mean), 1e-7)

    root = distributed(unit**0.5 * model.root[np.ix_(nodes, nodes)], control.getLocalSize())
    with hesspetsc.Prior(root, mean=control.copy()) as prior:
        hesspetsc.invert(problem, prior)
        best, reached = model.map_estimate(), natural(problem.control)
        assert_near(reached - model.mean, best - model.mean, 0.02)
        with hesspetsc.laplace(problem, prior) as posterior:
            mean, deviations = natural(posterior.mean), natural(posterior.standard_deviations()[1])
            evidence = posterior.log_evidence
    assert_near(mean - model.mean, best - model.mean, 1e-3)
    precision = model.root @ model.root
    curvature = precision + model.hessian(reached)
    assert_near(deviations * units.cost**0.5, np.diag(np.linalg.inv(curvature)) ** 0.5, 1e-6)
    log_determinant = np.linalg.slogdet(np.linalg.solve(precision, curvature))[1]
    right = -units.cost * model.cost(best) - log_determinant / 2
    assert evidence == pytest.approx(right, rel=1e-6)
