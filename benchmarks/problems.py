"""The benchmarks' models and data, in Firedrake."""

from typing import Any

import firedrake as fd
from mpi4py import MPI
from ufl.core.expr import Expr

import experiment
import firedrake_ks as ks

VARIANTS = {
    "minimal": {},
    "scharfetter_gummel": {"flux": ks.ScharfetterGummel()},
    "parabolic": {"epsilon": 1.0},
    "growth": {"growth": lambda n, c: 100.0 * n * (1.0 - n / 1000.0)},
}


def model(variant: str = "minimal") -> ks.KellerSegel:
    """Experiment 1's model, or one of its `VARIANTS`."""
    return ks.KellerSegel(experiment.ALPHA, **VARIANTS[variant])


def bumps(mesh: fd.MeshGeometry, data: str = "four bumps") -> fd.Function:
    """Experiment 1's density, or another of its `DATA`, on a mesh of the unit square."""
    density = sum(ks.gaussian(mesh, *bump) for bump in experiment.DATA[data])
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(density)


def initial_signal(mesh: fd.MeshGeometry, variant: str) -> Expr | None:
    """A hill that draws the bumps together, if the variant needs an initial signal."""
    return ks.gaussian(mesh, (0.5, 0.5), 10.0, 0.05) if variant == "parabolic" else None


def four_fields() -> "ks.System":  # quoted, as the `release` section imports a package without it
    """Two competing species. Both climb an elliptic signal; u flees a parabolic one, made by v."""
    return ks.System(
        {
            "u": ks.Species(
                taxis={"c": 1.0, "w": -2.0},
                growth=lambda u, v: 100.0 * u * (1.0 - (u + 0.5 * v) / 1000.0),
            ),
            "v": ks.Species(
                diffusivity=0.5,
                taxis={"c": 0.5, "w": 1.0},
                growth=lambda u, v: 50.0 * v * (1.0 - (0.5 * u + v) / 1000.0),
            ),
            "c": ks.Signal(alpha=1.0, production=lambda u, v: u + v),
            "w": ks.Signal(alpha=10.0, production=lambda v: v, epsilon=1.0),
        },
        flux=ks.ScharfetterGummel(),
    )


def four_fields_data(mesh: fd.MeshGeometry) -> dict[str, Expr]:
    """Experiment 1's bumps, with those of one diagonal for each species, and no w."""
    mass, variance = experiment.MASS, experiment.VARIANCE
    a, b, c, d = (ks.gaussian(mesh, centre, mass, variance) for centre in experiment.CENTRES)
    return {"u": a + d, "v": b + c, "w": fd.Constant(0.0)}


def stepper(
    cells: int, dimension: int = 2, levels: int = 0, comm: MPI.Comm = fd.COMM_WORLD, **options: Any
) -> ks.BDF:
    """BDF-2 for experiment 1, or in 3D for a collapsing Gaussian, with `cells` to an edge.

    With `levels`, the same mesh is the finest of a `MeshHierarchy` with so many refinements.
    """
    coarse = cells // 2**levels
    if dimension == 2:
        mesh = fd.UnitSquareMesh(coarse, coarse, comm=comm)
    else:
        mesh = fd.CubeMesh(coarse, coarse, coarse, 1.612, comm=comm)
    if levels:
        mesh = fd.MeshHierarchy(mesh, levels)[-1]
    if dimension == 2:
        return ks.BDF(model(), bumps(mesh), experiment.DT, **options)
    density = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    density.interpolate(ks.gaussian(mesh, (0.806, 0.806, 0.806), mass=30.0, variance=0.01))
    return ks.BDF(model(), density, 1e-5, **options)


def plumes() -> "ks.System":
    """The model of demos/plumes.py."""

    def active(c: Expr) -> Expr:
        return (1 + fd.tanh(50 * (c - 0.3))) / 2

    fields = {
        "n": ks.Species(taxis={"c": lambda c: 10 * active(c)}, velocity="u"),
        "c": ks.Signal(0, lambda n, c: -10 * active(c) * n, 5, 1, "u", {4: ks.Dirichlet(1.0)}),
        "u": ks.Fluid(500, lambda n: fd.as_vector([0, -5e5 * n]), walls={4: ks.Slip()}),
    }
    return ks.System(fields, flux=ks.ScharfetterGummel())


def plumes_data(cells: int) -> dict[str, Expr]:
    """A heavy top layer with a ripple, on a layer with `cells` in its depth. It falls at once."""
    mesh = fd.PeriodicRectangleMesh(6 * cells, cells, 6, 1, direction="x")
    x, y = fd.SpatialCoordinate(mesh)
    level = fd.cos(1.42887 * y)
    return {
        "n": 0.2041667 / level**2 * (1 + 0.5 * fd.cos(fd.pi * x)),
        "c": 1 - 0.2 * fd.ln(level / fd.cos(1.42887)),
    }


def system(name: str, cells: int) -> tuple["ks.System", dict[str, Expr]]:
    """The model and the data of "plumes" or of "four_fields"."""
    if name == "plumes":
        return plumes(), plumes_data(cells)
    return four_fields(), four_fields_data(fd.UnitSquareMesh(cells, cells))
