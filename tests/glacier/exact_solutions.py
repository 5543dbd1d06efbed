"""Errors of the model against exact solutions. Run as a module, it prints them."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hesspetsc
from hesspetsc._engine.models.jax.kernels import double_precision
from hesspetsc._glacier.physics.ssa import SSA

WEIGHT, RATE_FACTOR = 917 * 9.80665, 1e-17
HARDNESS = RATE_FACTOR ** (-1 / 3)


def velocity_of(problem):
    return problem.to_array(problem.solve())


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


class LoadedSSA(SSA):
    """The SSA under an added body force."""

    def __call__(self, velocity, control, fields):
        return super().__call__(velocity, control, fields) - fields["load"][1:-1, 1:-1]


def manufactured(cells):
    """A chosen velocity between free-slip walls, under the load that the equations ask for."""
    length, width, floor = 50e3, 40e3, 5e-3

    def velocity(at):
        a, b = np.pi * at[0] / length, np.pi * at[1] / width
        return jnp.array([300 * jnp.sin(a) * (2 + jnp.cos(b)), 150 * jnp.cos(2 * a) * jnp.sin(b)])

    def scalars(at):
        """Thickness, rate factor and friction."""
        a, b = jnp.cos(np.pi * at[0] / length), jnp.cos(np.pi * at[1] / width)
        return 800 + 200 * a * b, RATE_FACTOR * (1 + b / 2), 100 + 50 * a

    def stress(at):
        slopes = jax.jacfwd(velocity)(at)
        strain = (slopes + slopes.T) / 2
        squared = ((strain**2).sum() + jnp.trace(strain) ** 2) / 2 + floor**2
        thickness, rate_factor, _ = scalars(at)
        return (
            thickness
            * (rate_factor * squared) ** (-1 / 3)
            * (strain + jnp.trace(strain) * jnp.eye(2))
        )

    def fields(at):
        load = scalars(at)[2] * velocity(at) - jnp.einsum("ijj", jax.jacfwd(stress)(at))
        return velocity(at), load, *scalars(at)

    x, y = ((np.arange(cells) + 0.5) * size / cells for size in (length, width))
    with double_precision():
        values = jax.jit(jax.vmap(jax.vmap(fields)))(np.stack(np.meshgrid(x, y), axis=-1))
    exact, load, thickness, rate_factor, friction = map(np.asarray, values)
    bed = 2000.0 - thickness  # A level surface has no driving stress of its own.
    case = hesspetsc.Case(
        x=x, y=y, thickness=thickness, bed=bed, friction=friction, rate_factor=rate_factor
    )
    with mock.patch("hesspetsc._glacier.problem.SSA", LoadedSSA):
        problem = hesspetsc.IceProblem(case.with_physics(strain_rate_floor=floor), "speed")
    problem.add_fields({"load": load})
    return relative_error(velocity_of(problem), exact)


def van_der_veen(cells):
    """A steady unconfined shelf with a constant flux, from its inflow to a calving front."""
    flux, length = 600.0 * 300.0, 100e3
    spreading = RATE_FACTOR * (WEIGHT * (1 - 917 / 1028) / 4) ** 3
    x = np.arange(cells + 2) * length / (cells - 0.5)
    thickness = (4 * spreading * x / flux + 600.0**-4) ** -0.25
    inflow = np.tile(np.where(x == 0, 300.0, np.nan), (3, 1))
    case = hesspetsc.Case(
        x=x,
        y=np.arange(3) * 5e3,
        thickness=np.tile(thickness * (x < length), (3, 1)),
        bed=-2000.0,
        vx_fixed=inflow,
        vy_fixed=0 * inflow,
    )
    problem = hesspetsc.IceProblem(
        case.with_physics(rate_factor=RATE_FACTOR, strain_rate_floor=1e-8), "speed"
    )
    return relative_error(velocity_of(problem)[1, :cells, 0], flux / thickness[:cells])


def schoof(cells):
    """Schoof's (2006) stream on till whose yield stress is f |y / L|^m, f being the driving stress.

    Integrating h B (u_y^2 / 4)^(-1/3) u_y / 2 = -f y (1 - |y / L|^m / (m + 1)) inward from the
    margin, where that stress vanishes, gives the speed.
    """
    scale, power, slope, thickness = 40e3, 10, 1e-3, 2000.0
    driving, margin = WEIGHT * thickness * slope, (power + 1) ** (1 / power)
    x, y = np.arange(3) * 10e3, (np.arange(cells) + 0.5) * 2 * scale / cells
    shear = np.polynomial.Polynomial([0, 1] + [0] * (power - 1) + [-1 / (power + 1)]) ** 3
    rise = shear.integ()(margin) - shear.integ()(np.minimum(y / scale, margin))
    exact = 2 * (driving / (HARDNESS * thickness)) ** 3 * scale**4 * rise
    case = hesspetsc.Case(
        x=x,
        y=y,
        thickness=thickness,
        bed=np.tile(100 - slope * x, (cells, 1)),
        friction=np.tile(driving * (y / scale) ** power, (3, 1)).T,
        periodic_x=True,
        surface_drop=slope * 30e3,
    )
    # With m = 1 and a small s_0, the Coulomb law is plastic.
    plastic = {"sliding_exponent": 1.0, "coulomb_speed": 1e-7, "sliding_speed_floor": 1e-3}
    case = case.with_physics(
        sliding="coulomb", rate_factor=RATE_FACTOR, strain_rate_floor=1e-7, **plastic
    )
    return relative_error(velocity_of(hesspetsc.IceProblem(case, "speed"))[:, 1, 0], exact)


GRIDS = {manufactured: (20, 40, 80), van_der_veen: (50, 100, 200), schoof: (20, 40, 80)}


def convergence(solution):
    """The errors on its grids, and the fitted order."""
    errors = [solution(cells) for cells in GRIDS[solution]]
    return errors, -np.polyfit(np.log(GRIDS[solution]), np.log(errors), 1)[0]


if __name__ == "__main__":
    for each, grids in GRIDS.items():
        print(each.__name__, grids, *convergence(each))
