"""The same model on every kind of simplex mesh."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from scipy.special import j0, jn_zeros

import firedrake_ks as ks
from switchboard import STABILISED, distance, field, order

FILES = Path(__file__).parent / "meshes"
CHAMBERS = sorted(path.stem for path in FILES.glob("chamber_*.msh"))


def read(name, reader=ks.read_gmsh):
    return fd.FunctionSpace(reader(str(FILES / f"{name}.msh")), "CG", 1)


def rate_error(mesh, mode, k2):
    """The relative error in the rate at which an eigenfunction of −Δ decays on n = 4."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    wave = fd.Function(space).interpolate(mode(*fd.SpatialCoordinate(mesh))).dat.data_ro
    n, sigma = field(space, 4 + 1e-4 * wave), -k2 + 4 * k2 / (k2 + 1)
    weights = fd.assemble(fd.TestFunction(space) * fd.dx).dat.data_ro
    wave = wave - weights @ wave / weights.sum()
    model = ks.KellerSegel(flux=ks.ScharfetterGummel())
    history = ks.Midpoint(model, n, 0.02 / -sigma).run(0.2 / -sigma)
    assert history.mass == pytest.approx(history.mass[0], rel=1e-12)
    decay = (weights * wave) @ n.dat.data_ro / (1e-4 * weights @ wave**2)
    return abs(np.log(decay) / -0.2 - 1)


def test_plane_waves_cross_the_seams_of_a_periodic_square_at_second_order():
    def mode(x, y):
        return fd.sin(2 * np.pi * (x + 2 * y) + 1)

    meshes = [fd.PeriodicUnitSquareMesh(cells, cells) for cells in (16, 32)]
    errors = [rate_error(mesh, mode, 20 * np.pi**2) for mesh in meshes]
    assert order(errors) == pytest.approx(2, abs=0.1)


def test_bessel_mode_of_a_disc_decays_at_its_rate():
    k = jn_zeros(1, 1)[0]

    def mode(x, y):
        radius = np.hypot(*mesh.coordinates.dat.data_ro.T)
        return field(fd.FunctionSpace(mesh, "CG", 1), j0(k * radius))

    mesh = fd.UnitDiskMesh(4)
    assert rate_error(mesh, mode, k**2) < 0.01


def test_cosines_on_tetrahedra_decay_at_their_rate_to_second_order():
    def mode(x, y, z):
        return fd.cos(np.pi * x) * fd.cos(np.pi * y) * fd.cos(np.pi * z)

    errors = [rate_error(fd.UnitCubeMesh(m, m, m), mode, 3 * np.pi**2) for m in (6, 12)]
    assert order(errors) == pytest.approx(2, abs=0.2)


def test_collapse_on_a_torus_surface_keeps_mass_and_the_symmetry_of_its_mesh():
    mesh = fd.TorusMesh(16, 8, 2.0, 1.0)
    space = fd.FunctionSpace(mesh, "CG", 1)
    model = ks.KellerSegel(flux=ks.ScharfetterGummel())
    ends = []
    for centre in (3, 0, 0), (0, 3, 0):
        n = fd.Function(space).interpolate(ks.gaussian(mesh, centre, mass=100, variance=0.5))
        history = ks.ImplicitEuler(model, n, 0.01).run(0.05)
        assert history.mass == pytest.approx(history.mass[0], rel=1e-12)
        assert history.max[-1] > history.max[0]
        ends.append(np.sort(n.dat.data_ro))
    assert ends[0] == pytest.approx(ends[1], abs=1e-7 * ends[0].max())


def settle(space, bcs):
    """Cells that make no signal settle exactly on exp(c) with Scharfetter-Gummel."""
    model = ks.KellerSegel(alpha=0, production=0, flux=ks.ScharfetterGummel())
    stepper = ks.ImplicitEuler(model, field(space, 1.0), 10.0, bcs=bcs)
    history = stepper.run(80.0)
    assert history.mass == pytest.approx(history.mass[0], rel=1e-12)
    shape = field(space, lambda x, *_: np.exp(x))
    assert distance(stepper.signal, lambda x, *_: x) < 1e-8
    exact = shape.dat.data_ro * history.mass[0] / ks.diagnostics.mass(shape)
    assert distance(stepper.density, exact) < 1e-7
    return history.mass[0]


def settle_in_chamber(space):
    area = settle(space, [fd.DirichletBC(space, 0.0, 11), fd.DirichletBC(space, 2.0, 12)])
    assert area == pytest.approx(2)


@pytest.mark.parametrize("name", CHAMBERS)
@pytest.mark.parametrize("reader", [fd.Mesh, ks.read_gmsh], ids=["Mesh", "read_gmsh"])
def test_physical_groups_of_a_gmsh_file_carry_dirichlet_data(name, reader):
    settle_in_chamber(read(name, reader))


def test_windows_line_ends_and_a_path_with_spaces_give_the_same_chamber(tmp_path):
    path = tmp_path / "chambre à gel (copy 2).msh"
    path.write_bytes((FILES / "chamber_4.1_text.msh").read_bytes().replace(b"\n", b"\r\n"))
    settle_in_chamber(fd.FunctionSpace(ks.read_gmsh(path), "CG", 1))


@pytest.mark.parallel([1, 2])
def test_cells_in_two_physical_groups_count_once_and_belong_to_both():
    space = read("two_groups")
    settle_in_chamber(space)
    areas = [fd.assemble(1 * fd.dx(group, domain=space.mesh())) for group in (20, 21)]
    assert areas == pytest.approx([2, 1])


@pytest.mark.filterwarnings("ignore:.*(positiv|negative|sign)")
@pytest.mark.parametrize("name", ["disc", "disc_without_groups", "ball"])
def test_linear_signal_gives_the_exact_steady_state_in_gmsh_discs_and_balls(name):
    space = read(name)
    settle(space, fd.DirichletBC(space, field(space, lambda x, *_: x), "on_boundary"))


@pytest.mark.parametrize("flux", STABILISED)
def test_gmsh_format_and_cell_orientation_do_not_change_a_run(flux):
    ends = []
    for name in CHAMBERS:
        n = field(read(name), lambda x, y: 60 * np.exp(-3 * ((x - 0.9) ** 2 + (y - 0.3) ** 2)))
        ks.BDF(ks.KellerSegel(flux=flux()), n, 2e-3).run(0.01)
        ends.append(np.sort(n.dat.data_ro))
    assert len(ends) == 6
    assert np.ptp(ends, axis=0).max() < 1e-7 * np.max(ends)


def test_vertex_in_no_cell_does_not_change_a_run():
    ends = []
    for name in "disc", "disc_without_groups":
        n = field(read(name), lambda x, y: 30 * np.exp(-3 * ((x - 0.3) ** 2 + y**2)))
        history = ks.BDF(ks.KellerSegel(), n, 2e-3).run(0.01)
        ends.append([history[column][-1] for column in ("mass", "min", "max", "free_energy")])
    assert ends[0] == pytest.approx(ends[1], rel=1e-7)


def test_harmonic_on_a_coarse_gmsh_sphere_decays_at_about_its_rate():
    assert rate_error(read("sphere").mesh(), lambda x, y, z: x * y, 6) < 0.2


def test_unreadable_mesh_files_are_refused_with_the_remedy(tmp_path):
    with pytest.raises(ValueError, match="SecondOrderIncomplete = 0"):
        read("incomplete")
    with pytest.raises(FileNotFoundError, match=r"missing\.msh"):
        read("missing")
    (tmp_path / "cut.msh").write_bytes((FILES / "chamber_4.1_text.msh").read_bytes()[:1000])
    with pytest.raises(ValueError, match=r"cut.msh is not a Gmsh file.*2.2 or 4.1"):
        ks.read_gmsh(tmp_path / "cut.msh")


def test_mesh_with_cells_of_no_volume_is_refused():
    mesh = fd.UnitIntervalMesh(4)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro.clip(max=0.5)
    n = field(fd.FunctionSpace(mesh, "CG", 1), 1.0)
    with pytest.raises(ValueError, match="zero size"):
        ks.ImplicitEuler(ks.KellerSegel(flux=ks.ScharfetterGummel()), n, 0.1)
