"""A checkpoint is whole or absent, and any other file is refused with its cause."""

import errno
import gzip
import signal

import firedrake as fd
import h5py
import numpy as np
import pytest

import firedrake_ks as ks
from firedrake_ks.output import archive
from firedrake_ks.support.parallel import on_root
from restarts import DT, MODEL, child, new_stepper, wait_for


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = fd.COMM_WORLD.bcast(tmp_path_factory.mktemp("whole")) / "run.h5"
    new_stepper().run(3 * DT, callback=ks.Checkpoint(path))
    return path


def edited(source, target, edit, seal):
    """A copy that `edit` has changed through HDF5."""
    target.write_bytes(source.read_bytes()[: -archive._SEAL_SIZE])
    with h5py.File(target, "r+") as file:
        edit(file)
    if seal:
        with target.open("r+b") as file:
            file.write(archive._SEAL + archive._digest(file, target.stat().st_size))


def flipped(data, index):
    return data[:index] + bytes([data[index] ^ 1]) + data[index + 1 :]


@pytest.mark.parallel([1, 2])
def test_each_bad_file_is_refused_with_its_cause_on_every_rank(whole):
    data, path = whole.read_bytes(), whole.with_name("bad.h5")

    def refused(make, cause):
        fd.COMM_WORLD.Barrier()
        on_root(fd.COMM_WORLD, make)
        with pytest.raises(ValueError, match=cause):
            ks.restart(path, MODEL)

    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        ks.restart(path, MODEL)
    cases = [(data[:size], "truncated") for size in (0, 5, 100, len(data) // 2, -200, -10, -1)]
    cases += [(flipped(data, k), "damaged") for k in range(0, len(data) - 1, len(data) // 40)]
    cases += [(data.replace(b"\n", b"\r\n"), "converted"), (data + bytes(512), "damaged")]
    cases += [(other, "not a checkpoint") for other in (b"t,mass\n", gzip.compress(data))]
    for content, cause in cases:
        refused(lambda content=content: path.write_bytes(content), cause)

    def newer(file):
        file["firedrake_ks"].attrs["format"] = archive.FORMAT + 1

    for seal in True, False:
        refused(
            lambda seal=seal: edited(whole, path, newer, seal),
            f"format {archive.FORMAT + 1}.*upgrade",
        )
    refused(lambda: edited(whole, path, lambda file: file.create_group("notes"), False), "edited")
    with fd.CheckpointFile(str(path), "w") as file:
        file.save_function(new_stepper().density)
    refused(lambda: None, "not a checkpoint of firedrake_ks")


def test_restart_unpickles_nothing_and_evaluates_only_elements(whole, tmp_path, monkeypatch):
    def forbidden(*_):
        raise AssertionError("something in the file was unpickled")

    monkeypatch.setattr("firedrake.checkpointing.pickle", type("Pickle", (), {"loads": forbidden}))
    assert ks.restart(whole, MODEL).steps == 3
    with pytest.raises(AssertionError), fd.CheckpointFile(str(whole), "r") as file:
        file.load_mesh()  # so the guard above can fail

    def replace_elements(file):
        def visit(_, item):
            for key in item.attrs:
                if key.endswith("element_repr"):
                    item.attrs[key] = "len('no element')"

        file.visititems(visit)

    edited(whole, tmp_path / "run.h5", replace_elements, seal=True)
    with pytest.raises(ValueError, match="is not a finite element"):
        ks.restart(tmp_path / "run.h5", MODEL)


FAILING_WRITES = """
import os, resource, time
from firedrake_ks.output import archive

stepper, checkpoint = new_stepper(), ks.Checkpoint("run.h5", every=1)
stepper.run(3 * DT, callback=checkpoint)
before, unlimited = Path("run.h5").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
save = archive._File.save_function


def fill_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, unlimited[1]))


def during_write(action):
    archive._File.save_function = lambda *given, **named: (save(*given, **named), action())


for prepare in fill_disk, lambda: during_write(fill_disk):
    prepare()
    try:
        stepper.run(9 * DT, callback=checkpoint)
    except OSError as error:
        resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
        print("refused", Path("run.h5").read_bytes() == before, os.listdir(), error)

archive._File.save_function = save
stepper.run(6 * DT, callback=checkpoint)
during_write(lambda: (print("writing"), time.sleep(600)))
stepper.run(9 * DT, callback=checkpoint)
"""


def test_full_disk_and_kill_during_a_write_leave_the_last_checkpoint_whole(tmp_path):
    """The kernel's limit on a file's size stands in for the disk, before a write and within one."""
    with child(FAILING_WRITES, tmp_path) as process:
        for _ in range(2):
            line = wait_for(process, "refused")
            assert line.startswith("refused True ['run.h5']") and "cannot write" in line
        wait_for(process, "writing")
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert (tmp_path / "run.h5.partial").exists()
    stepper = ks.restart(tmp_path / "run.h5", MODEL)
    assert stepper.steps == 6
    history = stepper.run(9 * DT, callback=ks.Checkpoint(tmp_path / "run.h5"))
    assert history.max[-1] == pytest.approx(new_stepper().run(9 * DT).max[-1], rel=1e-8)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_fields_that_did_not_reach_the_disk_replace_no_checkpoint(whole, monkeypatch):
    save, before = archive._File.save_function, whole.read_bytes()

    def lose(file, field, **named):  # as MPI-IO does when it fails without a word
        save(file, fd.Function(field.function_space()) if named.get("name") else field, **named)

    monkeypatch.setattr(archive._File, "save_function", lose)
    with pytest.raises(OSError, match="did not all reach the disk") as raised:
        ks.Checkpoint(whole).write(new_stepper())
    assert raised.value.errno == errno.EIO and whole.read_bytes() == before


@pytest.mark.parametrize(
    "make", [lambda: fd.UnitIntervalMesh(20_000), lambda: fd.UnitCubeMesh(12, 12, 12)]
)
def test_space_asked_for_is_enough_and_not_four_times_too_much(make, tmp_path):
    mesh = make()
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    contents = archive.Contents({"density": field}, {}, {"t": np.zeros(9)})
    archive.write(tmp_path / "run.h5", contents)
    assert 1 < archive._size_bound(contents) / (tmp_path / "run.h5").stat().st_size < 4
