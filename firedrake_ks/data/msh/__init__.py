"""Gmsh's file format, behind `read_gmsh`."""
