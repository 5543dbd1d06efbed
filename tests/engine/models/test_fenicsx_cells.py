"""FormProblem on curved, skewed and tiny cells. Tests named "dense" also run on several ranks."""

import numpy as np
import pytest

pytest.importorskip("dolfinx")

import basix.ufl
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, inner

import hesspetsc
from hesspetsc._engine.models.fenicsx.assembly import Unknowns
from hesspetsc._engine.models.fenicsx.laplacian import ControlElements
from hesspetsc._engine.models.fenicsx.points import PointValues
from hesspetsc._engine.runtime.libraries import MPI
from tests.engine.models import form_models as models
from tests.support import dense_matrix

WORLD = MPI.COMM_WORLD


def grid(cell, counts, move, degree=1, ghosts=mesh.GhostMode.none, comm=WORLD):
    """The unit square or cube in cells of this degree, with each node x at move(x)."""
    create = [mesh.create_unit_square, mesh.create_unit_cube][len(counts) - 2]
    straight = create(MPI.COMM_SELF, *counts, mesh.CellType[cell])
    space = fem.functionspace(straight, ("P", degree))
    nodes = np.column_stack(move(space.tabulate_dof_coordinates().T))
    element = basix.ufl.element("P", cell, degree, shape=nodes.shape[1:])
    given = slice(None if comm.rank == 0 else 0)
    cells, partitioner = space.dofmap.list.astype(np.int64), mesh.create_cell_partitioner(ghosts, 2)
    return mesh.create_mesh(comm, cells[given], ufl.Mesh(element), nodes[given], partitioner)


def arch(x):
    """Half a ring of radii 1 and 2. In three cells along it, the top is between their nodes."""
    angle = np.pi * (x[1] + 0.1)
    return (1 + x[0]) * np.cos(angle), (1 + x[0]) * np.sin(angle)


def values_at(function, points):
    return PointValues(Unknowns(function.function_space), points).of(function.x.petsc_vec)


def mixed(cell, *parts):
    elements = [basix.ufl.element(name, cell, degree, **more) for name, degree, more in parts]
    return basix.ufl.mixed_element(elements)


STRESS = {"shape": (2, 2), "symmetry": True}
MESHES = {
    "curved triangles": ("triangle", (2, 3), arch, 2),
    "curved quadrilaterals": ("quadrilateral", (2, 2), arch, 2),
    "nanometres": ("tetrahedron", (2, 1, 2), lambda x: 1e-9 * x, 1),
    "thin and far away": ("hexahedron", (2, 2, 2), lambda x: (x[0] + 1e3, x[1], x[2] / 1e3), 1),
    "surface": ("triangle", (3, 3), lambda x: (*arch(x), x[0] ** 2), 2),
}


@pytest.mark.parametrize("name", MESHES)
def test_dense_points_get_their_own_cells_values(name):
    """DOLFINx's Expression evaluates at places of the reference cell, which needs no search."""
    domain = grid(*MESHES[name])
    cell, size = MESHES[name][0], domain.geometry.dim
    parts = [("DG", 1, {})] if "thin" in name else [("RT", 2, {}), ("DG", 0, STRESS), ("P", 3, {})]
    field = fem.Function(fem.functionspace(domain, mixed(cell, *parts)))
    field.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(field.x.array))
    field.x.scatter_forward()
    vertices = basix.geometry(domain.basix_cell())
    lattice = basix.create_lattice(domain.basix_cell(), 5, basix.LatticeType.equispaced, True)
    places = 0.99 * lattice + 0.01 * vertices.mean(axis=0)
    both = fem.Expression(ufl.as_vector([*ufl.SpatialCoordinate(domain), *field]), places)
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    table = np.vstack(np.concatenate(WORLD.allgather(both.eval(domain, cells))))
    points, wanted = table[:, :size], table[:, size:]
    for chosen in (slice(None), slice(1)):  # One rank holds the second, and the others nothing.
        errors = np.abs(values_at(field, points[chosen]) - wanted[chosen])
        assert (errors < 1e-9 * np.abs(wanted).max(axis=0)).all()


def test_dense_points_beside_a_curved_edge_are_outside():
    field = fem.Function(fem.functionspace(grid(*MESHES["curved triangles"]), ("P", 1)))
    angles = np.pi * np.linspace(0.15, 1.05, 9)
    for radius in (0.99, 2.01):
        with pytest.raises(hesspetsc.InputError, match="does not contain 9 points"):
            values_at(field, radius * np.column_stack([np.cos(angles), np.sin(angles)]))


def test_dense_a_point_on_a_facet_belongs_to_the_lower_cell():
    domain = mesh.create_unit_interval(WORLD, 6)
    field = fem.Function(fem.functionspace(domain, ("DG", 0)))
    field.interpolate(lambda x: np.floor(6 * x[0]))
    between = np.arange(1, 6) / 6
    assert values_at(field, between).ravel().tolist() == [0, 1, 2, 3, 4]
    assert values_at(field, between + 1e-9).ravel().tolist() == [1, 2, 3, 4, 5]


def test_a_quadrature_element_has_no_values_at_points():
    element = basix.ufl.quadrature_element("interval", degree=2)
    field = fem.Function(fem.functionspace(mesh.create_unit_interval(WORLD, 3), element))
    with pytest.raises(hesspetsc.InputError, match="quadrature element"):
        values_at(field, [0.5])


def test_dense_points_in_a_space_with_a_global_constant():
    domain = mesh.create_unit_interval(WORLD, 6)
    field = fem.Function(fem.functionspace(domain, basix.ufl.real_element("interval", ())))
    field.x.array[:] = 3
    assert values_at(field, [0.1, 0.9]).tolist() == [[3], [3]]


def test_forms_keep_the_quadrature_that_dolfinx_gives_them():
    domain = grid("quadrilateral", (1, 2), arch, 2, comm=MPI.COMM_SELF)
    _, u, q, v, _ = models.fields(domain, ("DG", 0), ("DG", 0))
    functional = ufl.exp(q) * dx + u * ds
    problem = hesspetsc.FormProblem(u * v * dx - v * ds, functional, u, q)
    found = problem.value()
    assert found == pytest.approx(fem.assemble_scalar(fem.form(functional)), rel=1e-12)
    assert np.abs(fem.assemble_vector(fem.form(u * v * dx - v * ds)).array).max() < 1e-12


def sheared(x):
    return x[0] + 1.5 * x[1], x[1]


def jittered(x):
    return x[:2] + np.random.default_rng(0).uniform(-0.008, 0.008, x[:2].shape)


@pytest.mark.parametrize(
    ("cell", "counts", "move", "degree"),
    [
        ("quadrilateral", (40, 20), sheared, 0),
        ("triangle", (40, 20), sheared, 0),
        ("tetrahedron", (8, 8, 8), lambda x: (*sheared(x), x[2]), 0),
        ("triangle", (40, 20), sheared, 1),
        ("quadrilateral", (20, 10), sheared, 2),
        ("triangle", (30, 30), jittered, 0),
        ("quadrilateral", (30, 30), jittered, 0),
    ],
)
def test_dense_discontinuous_laplacians_on_skewed_cells_without_ghosts(cell, counts, move, degree):
    """The energy f . R^-1 f of a smooth source is that of continuous elements."""
    domain, energies = grid(cell, counts, move), []
    for element in (("DG", degree), ("P", 2)):
        source = fem.Function(fem.functionspace(domain, element))
        source.interpolate(lambda x: np.cos(3 * x[0] - 2 * x[1]))
        elements = ControlElements(source.function_space)
        root, mass = elements.helmholtz_matrix([2.0], [1.5], [3.0]), elements.mass_matrix()
        load = (mass @ source.x.petsc_vec).array_r[np.newaxis]
        with hesspetsc.Prior(root) as prior:
            energies.append(WORLD.allreduce(np.sum(load * prior.whitened.colour(load))))
    assert energies[0] == pytest.approx(energies[1], rel=0.02)


def test_dense_a_discontinuous_prior_is_the_same_on_any_ranks():
    costs = []
    for comm, ghosts in ((MPI.COMM_SELF, "none"), (WORLD, "none"), (WORLD, "shared_facet")):
        domain = grid("triangle", (5, 4), sheared, 1, mesh.GhostMode[ghosts], comm)
        element = mixed("triangle", ("DG", 0, {}), ("DG", 1, {}))
        _, u, q, v, _ = models.fields(domain, ("P", 1), element)
        for part in models.leaves(q):
            part.interpolate(lambda x: np.sin(9 * x[0] * x[1]))
        problem = hesspetsc.FormProblem((u - inner(q, q)) * v * dx, None, u, q)
        costs.append(hesspetsc.matern_prior(problem, [1, 2], 1.5).cost(problem.control))
    assert costs[1:] == pytest.approx(2 * costs[:1], rel=1e-9)


@pytest.mark.parametrize("element", [("DPC", 1), ("P", 1, (2, 2), True)])
def test_a_prior_needs_independent_lagrange_fields(element):
    domain = mesh.create_unit_square(WORLD, 4, 4, mesh.CellType.quadrilateral)
    _, u, q, v, _ = models.fields(domain, ("P", 1), element)
    with pytest.raises(hesspetsc.InputError, match="Lagrange"):
        hesspetsc.matern_prior(hesspetsc.FormProblem((u - inner(q, q)) * v * dx, None, u, q), 1, 1)


def test_dense_a_vector_on_two_cells_has_the_three_point_laplacian():
    """On three ranks, one has no cell. Half a cell and the Robin condition conduct in series."""
    space = fem.functionspace(mesh.create_unit_interval(WORLD, 2), ("DG", 0, (2,)))
    root = ControlElements(space).helmholtz_matrix([2, 4], [4, 12], [1, 10])
    wanted = np.kron([[2, -2], [-2, 2]], np.diag([1, 10])) + np.diag([2 + 2, 10 * (8 + 3)] * 2)
    np.testing.assert_allclose(dense_matrix(root), wanted, atol=1e-12)
