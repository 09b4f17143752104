"""The equations on a mesh, in UFL. Nothing here knows of time steps or solvers."""
