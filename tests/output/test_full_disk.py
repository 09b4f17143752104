"""Without room, every rank raises, the run and the old file stay whole, and the process ends."""

import shutil
import subprocess
from pathlib import Path

import pytest

import launch

HEAD = f"""
import errno, os, resource, sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from restarts import *
from firedrake_ks.output import archive, disk
from firedrake_ks.support.parallel import on_root

comm, save, share = fd.COMM_WORLD, archive._File.save_function, disk.Draft._shared_memory
stepper, checkpoint = new_stepper(), ks.Checkpoint("disk/run.h5", every=1)
stepper.run(3 * DT, callback=checkpoint)


def step(midway=lambda: None):
    archive._File.save_function = lambda *given, **named: (save(*given, **named), midway())
    stepper.run(float(stepper.t) + DT, callback=checkpoint)


def refused(number, action):
    before = Path("disk/run.h5").read_bytes()
    with pytest.raises(OSError, match="cannot write the checkpoint") as raised:
        action()
    comm.Barrier()
    assert raised.value.errno == number and Path("disk/run.h5").read_bytes() == before
    assert not Path("disk/run.h5.partial").exists()
    comm.Barrier()


def goes_on(midway=lambda: None):
    step(midway)
    assert ks.restart("disk/run.h5", MODEL).steps == stepper.steps


def on_one_machine_and_on_several():
    for disk.Draft._shared_memory in share, lambda _: None:
        yield
"""

LIMIT = """
unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)


def limit():
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, unlimited[1]))


def full(descriptor):
    raise OSError(errno.ENOSPC, "No space left on device")


for _ in on_one_machine_and_on_several():
    for action in lambda: (limit(), step()), lambda: step(limit):
        refused(errno.EFBIG, action)
        resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
        goes_on()
    sync, os.fsync = os.fsync, full  # a network's disk may tell only then
    refused(errno.ENOSPC, step)
    os.fsync = sync
    goes_on()
"""

FILL = """
def fill():
    def write():
        with open("disk/other", "ab", 0) as file, contextlib.suppress(OSError):
            while True:
                file.write(bytes(4096))

    on_root(comm, write)


for _ in on_one_machine_and_on_several():
    goes_on(fill)  # the space was reserved
    fill()
    refused(errno.ENOSPC, step)
    on_root(comm, Path("disk/other").unlink)
    goes_on()
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_limit_on_one_rank_before_a_write_and_within_it(ranks, tmp_path):
    launch.python("-c", HEAD + LIMIT, ranks=ranks, cwd=tmp_path, timeout=200)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user may not mount a tmpfs")
    yield
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_disk_that_another_program_fills(ranks, tmp_path, small_disk):
    launch.python("-c", HEAD + FILL, ranks=ranks, cwd=tmp_path, timeout=200)
