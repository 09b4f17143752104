"""Initial data and meshes."""

from firedrake_ks.data.gmsh import read_gmsh
from firedrake_ks.data.initial import gaussian, graded_mesh

__all__ = ["gaussian", "graded_mesh", "read_gmsh"]
