"""Starting a new Python, or new ranks, from a test whose own process has already started MPI.

pyproject.toml also loads this module as a pytest plugin, for the hooks at its end.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
# On a busy machine, a rank that spins while it waits takes the core from the one that it waits for.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")


def fresh_environment(**variables):
    """The environment that pytest started in, with this checkout importable and no screen.

    MPI_Init adds variables that make a child take itself for a rank of the parent. They are set
    from C, so `os.environ` does not hold them, and passing it on leaves them behind.
    """
    path = os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")]))
    environment = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY")}
    open_mpi = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # Open MPI 5
    }
    return environment | open_mpi | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"} | variables


def python(*arguments, ranks=1, cwd=None, timeout=600):
    """Run Python to its end, assert that it succeeded, and return the completed process."""
    launcher = [shutil.which("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    result = subprocess.run(
        [*launcher, sys.executable, *arguments],
        cwd=cwd,
        env=fresh_environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
    )
    assert result.returncode == 0, f"{result.stdout[-3000:]}\n{result.stderr[-5000:]}"
    return result


def pytest_collection_finish():
    """Drop what MPI_Init added, or Open MPI refuses the mpiexec that a `parallel` test starts."""
    if "mpi4py.MPI" not in sys.modules:
        return
    for entry in subprocess.run(["env"], capture_output=True, check=True).stdout.splitlines():
        name = os.fsdecode(entry.partition(b"=")[0])
        if name.startswith(("OMPI_", "ORTE_", "PRTE_", "PMIX_")) and name not in os.environ:
            os.unsetenv(name)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The same before the workers of `-n` start, or they would inherit it all."""
    pytest_collection_finish()


def pytest_unconfigure():
    """Keep PETSc from listing pytest's flags as misspelt options, after the summary."""
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc.Options()["options_left"] = False
