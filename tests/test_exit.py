"""A parallel script ends."""

import launch

SCRIPT = """
import firedrake as fd
import firedrake_ks as ks


def main():
    mesh = fd.UnitIntervalMesh(16)
    n = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    ks.BDF(ks.KellerSegel(), n, 0.01).run(0.02)
    return mesh.topology_dm.getPointSF() if mesh.comm.rank == 0 else None


kept = main()
print("done")
"""


def test_two_ranks_exit_though_one_holds_a_petsc_object_for_longer():
    assert launch.python("-c", SCRIPT, ranks=2, timeout=120).stdout.count("done") == 2
