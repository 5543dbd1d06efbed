"""A caller's own model on a DMDA: any dimension, new data, and what is refused.

mpi_tests/ runs this file on several ranks too.
"""

import dataclasses
import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hesspetsc
from hesspetsc import InputError, JaxProblem, NotConverged
from hesspetsc._engine.hessian.taylor import asymmetry, random_projection, taylor_remainders
from hesspetsc._engine.linalg.blocks import block_multiplier
from hesspetsc._engine.runtime.libraries import MPI, PETSc

RANKS = MPI.COMM_WORLD.size
CELLS = 12
SOURCE = 1.0 + np.arange(CELLS) ** 2 / 50
SECOND_DIFFERENCE = 3 * np.eye(CELLS) - np.eye(CELLS, k=1) - np.eye(CELLS, k=-1)


def grid(*sizes, **how):
    return PETSc.DMDA().create(sizes=sizes, **{"stencil_width": 1, **how})


def at(array, *offset):
    """The owned cells' neighbours at an offset, whose last entries count on a smaller grid."""
    offset = (0, 0, 0, *offset)[1 - array.ndim :]
    cuts = (slice(1 + by, count - 1 + by) for by, count in zip(offset, array.shape, strict=False))
    return array[tuple(cuts)]


def smoothing(u, q, fields):
    return 3 * u[1:-1] - u[2:] - u[:-2] - q[1:-1] - fields["source"][1:-1, None]


def square(u, q, fields):
    return u[1:-1] ** 2


def on_a_line(residual=smoothing, functional=square, **how):
    return JaxProblem(grid(CELLS), residual, functional, fields={"source": SOURCE}, **how)


def slope(problem):
    return problem.to_array(hesspetsc.gradient(problem))[:, 0]


def reaction(u, q, fields):
    """Nonlinear and not symmetric, and it reads a corner of the halo."""
    around = at(u, 1, 1, 1) + at(u, -1, 0, 0) / 2 + at(u, 0, -1, -1) / 3
    growth = 4 * jnp.exp(at(q) + at(q, 0, 1, -1) / 4) * at(u)
    return growth - around + at(u) ** 3 - at(fields["source"])


def contrast(u, q, fields):
    """Its second derivatives reach two cells."""
    return at(u, 1, 0, 1) * at(u, -1, 0, -1) + jnp.sin(at(q)) * at(u)


@pytest.mark.parametrize(
    ("sizes", "edges"), [((5,), ["periodic"]), ((4, 2, 3), ["ghosted", "periodic", "none"])]
)
def test_lines_and_volumes_have_the_taylor_orders(sizes, edges):
    """The DMDA has a star, and on several ranks patches of one cell."""
    random, shape = np.random.default_rng(0), (*sizes[::-1], 1)
    source, control = 1 + random.random(shape), random.random(shape)
    da = grid(*sizes, boundary_type=edges, stencil_type="star")
    problem = JaxProblem(da, reaction, contrast, fields={"source": source})
    problem.to_vec(control).copy(problem.control)

    def padded(values):
        for axis, edge in enumerate(edges[::-1]):
            widths = [(int(each == axis),) * 2 for each in range(values.ndim)]
            values = np.pad(values, widths, "wrap" if edge == "periodic" else "constant")
        return values

    whole = padded(problem.to_array(problem.solve())), padded(control), {"source": padded(source)}
    assert abs(reaction(*whole)).max() < 1e-5  # JAX's single precision.
    assert problem.value() == pytest.approx(float(contrast(*whole).sum()), rel=1e-5)
    mat, grouped = (hesspetsc.hessian(problem, groups=groups) for groups in (1, RANKS))
    test = taylor_remainders(problem, mat)
    np.testing.assert_allclose((test.order(1), test.order(2)), (2, 3), atol=0.1)
    assert asymmetry(random_projection(mat)) < 1e-12
    block = random.normal(size=(4 * RANKS, problem.control.getLocalSize()))
    np.testing.assert_allclose(
        block_multiplier(grouped)(block), block_multiplier(mat)(block), rtol=0, atol=1e-13
    )


@pytest.mark.parametrize("width", [0, 2])
def test_other_stencil_widths_give_the_dense_hessian(width):
    def residual(u, q, fields):
        return 3 * u[width : len(u) - width] - u[2 * width :] - q[: len(q) - 2 * width]

    def functional(u, q, fields):
        return u[2 * width :] * u[: len(u) - 2 * width]

    problem = JaxProblem(grid(CELLS, stencil_width=width), residual, functional)
    shift = np.eye(CELLS, k=width)
    forward = np.linalg.solve(3 * np.eye(CELLS) - shift, shift.T)
    half = (shift @ forward).T @ shift.T @ forward
    product = hesspetsc.hessian(problem) * problem.to_vec(SOURCE)
    np.testing.assert_allclose(problem.to_array(product)[:, 0], (half + half.T) @ SOURCE)


def test_new_fields_are_solved_for_without_compiling():
    traces = []

    def residual(u, q, fields):
        traces.append(1)
        return smoothing(u, q, fields) + 0 * u[1:-1]

    problem = on_a_line(residual)
    first = hesspetsc.hessian(problem)
    before, traced = (problem.to_array(first.gradient), random_projection(first)), len(traces)
    for scale in (1e-15, 1e15, 0.0, -2.0):
        source = scale * SOURCE[::-1]
        problem.set_fields(source=problem.to_vec(source) if scale < 0 else source)
        state, source[:] = np.linalg.solve(SECOND_DIFFERENCE, source), np.nan
        exact = 2 * np.linalg.solve(SECOND_DIFFERENCE, state)
        found = problem.to_array(hesspetsc.hessian(problem).gradient)[:, 0]
        np.testing.assert_allclose(found, exact, rtol=1e-9, atol=0 if scale else 1e-9)
    assert len(traces) == traced
    np.testing.assert_array_equal(problem.to_array(first.gradient), before[0])
    np.testing.assert_array_equal(random_projection(first), before[1])


def test_a_state_that_was_overwritten_is_solved_for_again():
    problem = on_a_line()
    value = problem.value()
    problem.solve().scale(2.0)
    assert problem.value() == pytest.approx(value)


def test_bad_fields_are_refused_and_change_nothing():
    problem = on_a_line()
    value, gone = problem.value(), problem.to_vec(SOURCE).destroy()
    for fields, words in [
        ({"source": 2 * SOURCE, "sink": SOURCE}, "no field 'sink'; it has source"),
        ({"source": SOURCE[1:]}, r"shape \(11,\); \(x\) is \(12,\)"),
        ({"source": np.ones((CELLS, 2))}, r"must keep the shape \(12,\)"),
        ({"source": 1j * SOURCE}, "real numbers"),
        ({"source": grid(4, 3).createGlobalVec()}, "not a vector on the problem's grid"),
        ({"source": gone if MPI.COMM_WORLD.rank == 0 else SOURCE}, "destroyed"),
    ]:
        with pytest.raises(InputError, match=words):
            problem.set_fields(**fields)
    problem.state.set(0.0)
    assert problem.value() == value


@pytest.mark.parametrize("edge", ["MIRROR", "TWIST"])
def test_edges_that_a_halo_cannot_hold_are_refused(edge):
    da = grid(CELLS, boundary_type=[getattr(PETSc.DM.BoundaryType, edge)])
    with pytest.raises(InputError, match=f"along x is {edge}"):
        JaxProblem(da, smoothing, square)


def far_at_one_cell(u, q, fields):
    """As a one-sided difference at an edge would be."""
    far = jnp.where(fields["source"] == SOURCE[0], jnp.roll(u[:, 0], -2), 0)
    return smoothing(u, q, fields) + far[1:-1, None] / 9


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("functional", lambda u, q, f: (u[1:-1] - u.mean()) ** 2),
        ("residual", lambda u, q, f: smoothing(u, q, f) + 1e-6 * u[1:-1] * u.sum()),
        ("residual", lambda u, q, f: smoothing(u, jnp.roll(q, 3, 0), f)),
        ("residual", far_at_one_cell),
    ],
)
def test_functions_that_are_not_local_are_refused(name, function):
    with pytest.raises(InputError, match=f"The {name} is not local"):
        hesspetsc.hessian(on_a_line(**{name: function}))


@pytest.mark.parametrize(
    "function", [lambda u, q, f: u[1:-1] * u.mean(), lambda u, q, f: u[1:-1] - q.mean()]
)
def test_a_value_that_would_depend_on_the_ranks_is_refused_on_any_number(function):
    with pytest.raises(InputError, match="functional is not local: distant cells change its value"):
        on_a_line(functional=function).value()


def test_a_reduction_over_a_fields_halo_is_refused():
    for reduce in (jnp.sum, jnp.mean, jnp.min, lambda field: (field > 0.5).mean()):
        with pytest.raises(InputError, match="not local: distant cells change its value in"):
            on_a_line(functional=lambda u, q, f, of=reduce: u[1:-1] * (1 + of(f["source"]))).value()


@pytest.mark.parametrize(
    ("weigh", "weights"),
    [
        (lambda u, source: u.at[0].set(0.0), np.arange(CELLS) > 0),
        (lambda u, source: u.at[-1].set(0.0), np.arange(CELLS) < CELLS - 1),
        (lambda u, source: u.at[8].set(0.0), np.arange(CELLS) != 8),
        (lambda u, source: u / u.shape[0], np.full(CELLS, 1 / CELLS)),
        (lambda u, source: u * jnp.arange(len(u)), np.arange(CELLS)),
        (lambda u, source: u * SOURCE[: len(u)], SOURCE),
        (lambda u, source: u / source.mean(), np.full(CELLS, 1 / SOURCE.mean())),
    ],
)
def test_a_function_of_the_whole_grid_is_right_on_one_rank_and_refused_on_more(weigh, weights):
    problem = on_a_line(functional=lambda u, q, f: weigh(u[1:-1, 0], f["source"][1:-1]))
    if RANKS > 1:
        with pytest.raises(InputError, match="functional is not local"):
            problem.value()
    else:
        np.testing.assert_allclose(slope(problem), np.linalg.solve(SECOND_DIFFERENCE, weights))


def test_a_distant_cell_is_found_in_a_branch_that_is_taken_later():
    problem = on_a_line(functional=lambda u, q, f: jnp.where(q > 5, jnp.roll(u, 3, 0), u)[1:-1])
    np.testing.assert_allclose(slope(problem), np.linalg.solve(SECOND_DIFFERENCE, np.ones(CELLS)))
    problem.control.set(6.0)
    with pytest.raises(InputError, match="functional is not local"):
        slope(problem)


def test_coefficients_that_are_rounding_error_are_not_taken_for_distant_ones():
    problem = on_a_line(functional=lambda u, q, f: jnp.sqrt((0.3 * u[1:-1] + 0.7 * u[2:]) ** 2))
    assert abs(random_projection(hesspetsc.hessian(problem))).max() < 1e-13


@pytest.mark.parametrize(
    "slip", [lambda terms: terms, lambda terms: terms[..., 0], lambda terms: terms.sum(axis=-1)]
)
def test_a_slip_in_broadcasting_is_refused(slip):
    with pytest.raises(InputError, match="broadcasts"):
        on_a_line(functional=lambda u, q, f: slip(u[1:-1] - f["source"][1:-1])).value()


def test_broadcasting_over_components_is_no_slip():
    problem = on_a_line(functional=lambda u, q, f: u[1:-1] * jnp.array([1.0, 2.0]))
    assert problem.value() == pytest.approx(3 * np.linalg.solve(SECOND_DIFFERENCE, SOURCE).sum())


def test_an_ice_problem_checks_a_functional_of_ones_own():
    case = hesspetsc.load_case("twisty-stream", cells=12)
    problem = hesspetsc.IceProblem(case, lambda u, q, f: (u[1:-1, 1:-1] - u.mean()) ** 2)
    with pytest.raises(InputError, match="The functional is not local"):
        hesspetsc.hessian(problem, "gauss-newton")
    with pytest.raises(InputError, match="takes its fields from its case"):
        problem.set_fields(case_thickness=case.thickness)


def test_convex_is_checked():
    exact = np.linalg.solve(SECOND_DIFFERENCE @ SECOND_DIFFERENCE, 2 * SOURCE)
    np.testing.assert_allclose(slope(on_a_line(convex=True)), exact)
    with pytest.raises(InputError, match=r"convex=True says .* symmetric"):
        on_a_line(lambda u, q, f: smoothing(u, q, f) + 1e-6 * u[2:], convex=True).solve()
    with pytest.raises(NotConverged, match=r"convex=True says .* positive definite"):
        on_a_line(lambda u, q, f: -smoothing(u, q, f), convex=True).solve()


def last(fields):
    """Zero at the last cell alone."""
    return (SOURCE[-1] - fields["source"])[1:-1, None]


@pytest.mark.parametrize(
    ("name", "extra", "what"),
    [
        ("residual", lambda u, q, f: 1 / last(f), "residual"),
        ("residual", lambda u, q, f: 1 / (1 + 1 / q[2:]), "residual's derivative by the control"),
        ("residual", lambda u, q, f: jnp.sqrt(last(f) * (1 + u[1:-1])), "residual's .* state"),
        ("functional", lambda u, q, f: jnp.log(u[2:]), "functional"),
        ("functional", lambda u, q, f: jnp.sqrt(last(f) * u[1:-1]), "functional's derivative"),
        ("functional", lambda u, q, f: (q[1:-1] - 1 + last(f)) ** 1.5, "functional's second .*"),
    ],
)
def test_values_that_are_not_finite_are_named_and_placed(name, extra, what):
    usual = {"residual": smoothing, "functional": square}[name]
    problem = on_a_line(**{name: lambda *point: usual(*point) + extra(*point) / 9})
    problem.control.set(1.0)
    words = f"The {what} is not finite in 1 cell, the first at index x = 11.*zero halo"
    with pytest.raises(NotConverged, match=words):
        hesspetsc.hessian(problem, "gauss-newton")


def test_a_derivative_may_be_nan_beyond_the_edge():
    problem = on_a_line(functional=lambda u, q, f: jnp.log(q)[1:-1])
    problem.control.set(2.0)
    product = hesspetsc.hessian(problem) * problem.control
    np.testing.assert_allclose(problem.to_array(product), -0.5)
    problem.control.set(np.nan)
    with pytest.raises(NotConverged, match="The control is not finite in 12 cells"):
        problem.value()


@pytest.mark.parametrize("name", ["residual", "functional"])
def test_invert_steps_back_from_a_trial_that_is_not_finite(name):
    """The first Newton step towards log(1 + q) = -2 leaves the logarithm's domain."""
    parts = {"residual": lambda q: q, "functional": lambda u: u, name: jnp.log1p}
    problem = JaxProblem(
        grid(4, 4),
        lambda u, q, f: at(u) - parts["residual"](at(q)),
        lambda u, q, f: 100 * (parts["functional"](at(u)) + 2),
        squared=True,
    )
    prior = hesspetsc.matern_prior(problem, 10.0, 2.0)
    hesspetsc.invert(problem, prior, max_step=10.0, tolerance=1e-6)
    np.testing.assert_allclose(problem.to_array(problem.control), np.expm1(-2), rtol=1e-5)


@pytest.mark.parametrize("call", [1, 2, 3])
def test_an_error_in_a_function_reaches_the_caller_who_may_go_on(call):
    """The residual is traced for its value, within SNES for K, and for G_q."""
    calls = []

    def residual(*point):
        calls.append(1)
        if len(calls) == call:
            raise KeyError("mine")
        return smoothing(*point)

    problem = on_a_line(residual)
    with pytest.raises(KeyError, match="mine"):
        slope(problem)
    np.testing.assert_allclose(slope(problem), slope(on_a_line()))


def test_a_new_problem_reads_its_functions_constants_anew():
    @dataclasses.dataclass
    class Weighted:
        weight: float

        def __call__(self, u, q, fields):
            return self.weight * u[1:-1]

    weighted, total = Weighted(1.0), np.linalg.solve(SECOND_DIFFERENCE, SOURCE).sum()

    def plain(*point):
        return weighted(*point)

    for weight in (1.0, 2.0):
        weighted.weight = weight
        for functional in (plain, weighted):
            value = on_a_line(functional=functional).value()
            assert value == pytest.approx(weight * total)


def test_a_hosts_strict_promotion_does_not_reach_the_kernels():
    problem = on_a_line(functional=lambda u, q, f: u[1:-1] * jnp.array([1, 2]))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = slope(problem)
    np.testing.assert_allclose(found, np.linalg.solve(SECOND_DIFFERENCE, np.full(CELLS, 3.0)))


def test_destroyed_objects_raise_and_hessians_outlive_them():
    comm = MPI.COMM_WORLD.Dup()  # PETSc frees its copy of this one with the last object on it.
    da = grid(CELLS, comm=comm)
    source = da.createGlobalVec()
    problem = JaxProblem(da, smoothing, square, fields={"source": source})
    for each in (source, da):
        each.destroy()
    with problem:
        mat, direction = hesspetsc.hessian(problem), problem.to_vec(SOURCE)
    gc.collect()
    inverse = np.linalg.inv(SECOND_DIFFERENCE)
    assert (mat * direction).dot(direction) == pytest.approx(2 * np.sum((inverse @ SOURCE) ** 2))
    orphan = on_a_line()
    orphan.solve().destroy()
    for use in (
        problem.value,
        problem.solve,
        problem.linearise,
        problem.set_fields,
        orphan.value,
        functools.partial(problem.to_vec, SOURCE),
        functools.partial(problem.to_array, direction),
        functools.partial(on_a_line().to_array, source),
        functools.partial(JaxProblem, da, smoothing, square),
    ):
        with pytest.raises(InputError, match="destroyed"):
            use()
    problem.destroy()
    with pytest.raises(InputError, match="set up"):
        JaxProblem(grid(CELLS, setup=False), smoothing, square)
