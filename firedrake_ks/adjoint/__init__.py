"""The same operations on `firedrake.adjoint`'s tape, and their derivatives."""
