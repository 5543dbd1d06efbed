"""The control's natural order, against a serial copy. Tests named "dense" also run on 3 ranks."""

import h5py
import numpy as np
import pytest
import scipy.spatial

pytest.importorskip("dolfinx")

import basix.ufl
import ufl
from dolfinx import fem, mesh

import hesspetsc
from hesspetsc._engine.linalg.noise import RowOrder, attached_order, natural_rows
from hesspetsc._engine.models.fenicsx.cells import natural_order
from hesspetsc._engine.runtime.libraries import MPI
from tests.engine.models import form_models as models
from tests.support import distributed_basis, gathered

WORLD = MPI.COMM_WORLD


def triangles(comm, points, cells):
    """The serial copy has its cells and their vertices in another order."""
    cells = cells[::-1, ::-1] if comm == MPI.COMM_SELF else cells
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    own = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[own].astype(np.int64, order="C"), element, points[own])


def scattered(comm):
    points = np.random.default_rng(0).random((20, 2))
    return triangles(comm, points, scipy.spatial.Delaunay(points).simplices)


def refined(comm):
    coarse = scattered(comm)
    coarse.topology.create_entities(1)
    return mesh.refine(coarse)[0]


def cracked(comm):
    points = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0.0]])
    return triangles(comm, points, np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]))


def bricks(comm):
    return mesh.create_box(
        comm, [[1e6, 0, 0], [1e6 + 1, 1, 1]], [3, 2, 2], mesh.CellType.hexahedron
    )


def in_natural_order(comm, rows, values):
    rows, values = (np.concatenate(comm.allgather(each)) for each in (rows, values[: len(rows)]))
    np.testing.assert_array_equal(np.sort(rows), np.arange(len(rows)))
    return values[np.argsort(rows)]


@pytest.mark.parametrize("make", [scattered, refined, cracked, bricks])
def test_dense_rows_hold_the_same_unknowns_on_any_ranks(make):
    def loads(comm):
        domain = make(comm)
        kinds = ("P", 3, None), ("DG", 1, None), ("DG", 0, None), ("P", 1, (2,))
        parts = [basix.ufl.element(f, domain.basix_cell(), n, shape=s) for f, n, s in kinds]
        space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        x, test = ufl.SpatialCoordinate(domain), ufl.TestFunction(space)
        weights = ufl.as_vector([x[0] + (2 + index) * x[1] for index in range(5)])
        load = fem.petsc.assemble_vector(fem.form(ufl.inner(weights, test) * ufl.dx))
        load.ghostUpdate(addv=True, mode=True)
        order = natural_order(space)
        assert not order.numbering
        return in_natural_order(comm, order.rows, load.array_r)

    np.testing.assert_allclose(loads(WORLD), loads(MPI.COMM_SELF), rtol=1e-8, atol=1e-13)


def projection(comm, element):
    _, u, q, v, x = models.fields(refined(comm), ("P", 1), element)
    source = q if not q.ufl_shape else q[0] + 2 * q[1]
    residual, functional = (u - (1 + x[0]) * source) * v * ufl.dx, (u - 1) ** 2 * ufl.dx
    return hesspetsc.FormProblem(residual, functional, u, q), q


def test_dense_checkpoint_resumes_on_other_ranks(tmp_path):
    path = WORLD.bcast(tmp_path) / "pairs.h5"

    def pairs(problem):
        mat = hesspetsc.hessian(problem)
        return hesspetsc.eigenpairs(mat, 4, problem.mass_matrix(), checkpoint=path)

    first = pairs(projection(MPI.COMM_SELF, ("P", 1))[0]).products if WORLD.rank == 0 else None
    first, (problem, q) = WORLD.bcast(first), projection(WORLD, ("P", 1))
    assert pairs(problem).products < first / 2
    assert problem.hessian_kinds == ("ad", "gauss-newton")
    assert models.nonlinear(WORLD).problem().hessian_kinds == ("ad", "sosa", "gauss-newton")

    rows, prior = natural_rows(problem.control), hesspetsc.matern_prior(problem, 1, 0.5)
    for each in (problem.control.copy(), problem.mass_matrix(), prior.root):
        np.testing.assert_array_equal(natural_rows(each), rows)
    y = in_natural_order(WORLD, rows, q.function_space.tabulate_dof_coordinates()[:, 1])
    assert (np.diff(y) > 0).all()
    stored = distributed_basis(y[:, np.newaxis])
    (function,) = problem.to_function(RowOrder(np.arange(0)).attach(stored))
    np.testing.assert_allclose(function.x.array, q.function_space.tabulate_dof_coordinates()[:, 1])


def test_dense_fluxes_of_another_numbering_are_refused(tmp_path):
    path = WORLD.bcast(tmp_path) / "pairs.h5"
    serial, problem, again = (projection(c, ("RT", 1))[0] for c in (MPI.COMM_SELF, WORLD, WORLD))
    other, order = attached_order(serial.control), attached_order(hesspetsc.hessian(problem))
    assert other.numbering != order.numbering == attached_order(again.control).numbering
    if WORLD.rank == 0:
        hesspetsc.eigenpairs(hesspetsc.hessian(serial), 2, checkpoint=path)
    WORLD.barrier()
    with pytest.raises(hesspetsc.InputError, match="another matrix"):
        hesspetsc.eigenpairs(hesspetsc.hessian(problem), 2, checkpoint=path)
    with pytest.raises(hesspetsc.InputError, match="depend on the ranks"):
        problem.to_function(other.attach(distributed_basis(np.c_[gathered(problem.control)])))


def test_dense_stored_spectra_are_read_in_their_own_order(tmp_path):
    folder = WORLD.bcast(tmp_path)
    for family in ("P", "RT"):
        problem = projection(WORLD, (family, 1))[0]
        found = hesspetsc.eigenpairs(hesspetsc.hessian(problem), 1)
        found.save(folder / f"{family}.h5")
        both = found, hesspetsc.load_spectrum(folder / f"{family}.h5")
        (wanted,), (loaded,) = (problem.to_function(each.eigenvectors) for each in both)
        np.testing.assert_array_equal(loaded.x.array, wanted.x.array)
    if WORLD.rank == 0:
        serial = projection(MPI.COMM_SELF, ("RT", 1))[0]
        hesspetsc.eigenpairs(hesspetsc.hessian(serial), 1, checkpoint=folder / "serial.h5")
    with pytest.raises(hesspetsc.InputError, match="number their unknowns differently"):
        hesspetsc.jobs.angles(folder / "RT.h5", folder / "serial.h5", output=folder / "angles.h5")


def test_dense_orders_of_other_elements():
    domain = scattered(WORLD)
    for element in (
        basix.ufl.real_element("triangle", (2,)),
        basix.ufl.quadrature_element("triangle", degree=2),
        basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
    ):
        order = natural_order(fem.functionspace(domain, element))
        in_natural_order(WORLD, order.rows, order.rows)
        assert not order.numbering


def test_dense_checkpoint_in_petscs_order_still_resumes(tmp_path):
    """Version 1.0 wrote them so, with no `row_order`."""
    path, problem = WORLD.bcast(tmp_path) / "pairs.h5", projection(WORLD, ("P", 1))[0]
    mat = hesspetsc.hessian(problem)
    found = hesspetsc.eigenpairs(mat, 2, checkpoint=path)
    vectors = gathered(found.eigenvectors).T
    if WORLD.rank == 0:
        with h5py.File(path, "r+") as file:
            file["eigenvectors"][...] = vectors
            del file.attrs["row_order"]
    WORLD.barrier()
    for count in (3, 4):
        more = hesspetsc.eigenpairs(mat, count, checkpoint=path)
        np.testing.assert_allclose(more.eigenvalues[:2], found.eigenvalues)
