"""ParaView files, read back with VTK's own readers."""

from types import SimpleNamespace
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

import firedrake_ks as ks

DT = 1e-3


def bump(mesh, mass=10.0, variance=0.05):
    n = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="mine")
    return n.interpolate(ks.gaussian(mesh, (0.4, 0.5), mass, variance))


def new_stepper(t=0.0):
    return ks.ImplicitEuler(ks.KellerSegel(), bump(fd.UnitSquareMesh(4, 4)), DT, t=t)


def read(path):
    """The frames of a .pvd file, in its order."""
    frames = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        file = path.parent / entry.get("file")
        is_parallel = file.suffix == ".pvtu"
        reader = vtkXMLPUnstructuredGridReader() if is_parallel else vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(file))
        reader.Update()
        grid = reader.GetOutput()
        frames.append(
            SimpleNamespace(
                t=float(entry.get("timestep")),
                points=vtk_to_numpy(grid.GetPoints().GetData())[:, :2],
                cells=vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 3),
                density=vtk_to_numpy(grid.GetPointData().GetArray("density")),
                signal=vtk_to_numpy(grid.GetPointData().GetArray("signal")),
            )
        )
    return frames


def integral(frame, values):
    """Of a P1 field, counting once the cells that two ranks both write."""
    corners = frame.points[frame.cells]
    _, own = np.unique(corners.mean(axis=1).round(12), axis=0, return_index=True)
    areas = np.abs(np.linalg.det(corners[own, 1:] - corners[own, :1])) / 2
    return areas @ values[frame.cells[own]].mean(axis=1)


def times(path):
    return [frame.t for frame in read(path)]


@pytest.fixture
def path(tmp_path):
    return fd.COMM_WORLD.bcast(tmp_path) / "new folder" / "run.pvd"


def test_run_lands_on_the_chosen_times_and_the_file_holds_its_fields(path):
    stepper, chosen = new_stepper(), [0, 1.5 * DT, 3 * DT]
    observer = ks.ParaView(path, times=[*chosen[::-1], 1.0])
    history = stepper.run(4 * DT, callback=observer, snapshots=chosen)
    assert times(path) == pytest.approx(chosen, abs=1e-15)
    vertices = stepper.density.function_space().mesh().coordinates.dat.data_ro
    for frame, snapshot in zip(read(path), history.snapshots, strict=True):
        assert np.array_equal(frame.points, vertices)
        assert np.array_equal(frame.density, snapshot.density.dat.data_ro)
        assert np.array_equal(frame.signal, snapshot.signal.dat.data_ro)
    assert stepper.density.name() == "mine"


def test_second_run_continues_the_file_and_a_new_stepper_starts_it_afresh(path):
    stepper, observer = new_stepper(), ks.ParaView(path)
    stepper.run(2 * DT, callback=observer)
    stepper.run(3 * DT, callback=observer)
    history = stepper.run(4 * DT, callback=ks.ParaView(path))
    assert times(path) == pytest.approx(DT * np.arange(5))
    peaks = [frame.density.max() for frame in read(path)]
    assert len(set(peaks)) == 5 and peaks[-1] == history.max[-1]  # no frame was overwritten

    new_stepper().run(DT, callback=observer)
    assert times(path) == pytest.approx([0, DT])


def test_restart_replaces_what_lies_after_its_start(path):
    new_stepper().run(4 * DT, callback=ks.ParaView(path))
    before = read(path)
    restarted = new_stepper(t=2 * DT)  # from the initial data, so its frames can be told apart
    restarted.run(3 * DT, callback=ks.ParaView(path))
    assert times(path) == pytest.approx(DT * np.arange(4))
    for frame, k in zip(read(path), [0, 1, 0, 1], strict=True):
        assert frame.density == pytest.approx(before[k].density, rel=1e-9)


def test_own_loop_over_advance_writes_each_step(path):
    stepper, write = new_stepper(), ks.ParaView(path)
    for _ in range(2):
        stepper.advance()
        write(stepper)
    assert times(path) == pytest.approx([DT, 2 * DT])


def test_file_that_is_not_firedrakes_is_refused_and_left_whole(path):
    path.parent.mkdir()
    for text in ("", "notes\n", "<VTKFile>\n<Collection>\n<DataSet ti"):
        path.write_text(text)
        with pytest.raises(ValueError, match=r"cannot continue .*run\.pvd"):
            new_stepper(t=DT).run(2 * DT, callback=ks.ParaView(path))
        assert path.read_text() == text


@pytest.mark.parametrize(
    ("error", "cause", "arguments"),
    [
        (ValueError, r"end in \.pvd", ["run.vtu"]),
        (ValueError, "ASCII", ["n & c.pvd"]),
        (ValueError, "ASCII", ["größe.pvd"]),
        (TypeError, "list of numbers", ["run.pvd", 0.1]),
        (TypeError, "list of numbers", ["run.pvd", "12"]),
        (ValueError, "finite", ["run.pvd", [np.nan]]),
        (ValueError, "every step", ["run.pvd", []]),
    ],
)
def test_bad_arguments_name_their_cause(error, cause, arguments):
    with pytest.raises(error, match=cause):
        ks.ParaView(*arguments)


@pytest.mark.alone
@pytest.mark.parallel([1, 2])
def test_frames_on_changing_meshes_hold_the_whole_mass(path):
    comm = fd.COMM_WORLD
    n = bump(fd.UnitSquareMesh(8, 8), mass=60.0, variance=0.01)
    stepper = ks.ImplicitEuler(ks.KellerSegel(), n, 2e-4, refinement=ks.Refinement())
    first = stepper.run(1e-3, callback=ks.ParaView(path))
    history = stepper.run(2e-3, callback=ks.ParaView(path))
    comm.barrier()

    frames = read(path)
    assert [frame.t for frame in frames] == pytest.approx([*first.t, *history.t[1:]])
    vertices = [len(np.unique(frame.points.round(12), axis=0)) for frame in frames]
    assert vertices == [*first.vertices, *history.vertices[1:]] and vertices[-1] > vertices[0]
    for frame in frames:
        assert integral(frame, frame.density) == pytest.approx(history.mass[0], rel=1e-11)
        # With α = 1, the signal equation tested with 1 says that ∫ c = ∫ n.
        assert integral(frame, frame.signal) == pytest.approx(history.mass[0], rel=1e-7)

    with pytest.raises(OSError):  # on every rank
        stepper.run(3e-3, callback=ks.ParaView(path / "below_a_file.pvd"))
