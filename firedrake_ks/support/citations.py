"""The papers behind the methods. Run any script with ``-citations`` to list those that it used."""

import petsctools

__all__ = ["cite"]

_ENTRIES = {
    "JuengelLeingang": r"""
@article{JuengelLeingang2019,
  author  = {J{\"u}ngel, Ansgar and Leingang, Oliver},
  title   = {Blow-up of solutions to semi-discrete parabolic-elliptic {K}eller-{S}egel models},
  journal = {Discrete and Continuous Dynamical Systems, Series B},
  year    = {2019},
}
""",
    "Saito": r"""
@article{Saito2007,
  author  = {Saito, Norikazu},
  title   = {Conservative upwind finite-element method for a simplified {K}eller-{S}egel system
             modelling chemotaxis},
  journal = {IMA Journal of Numerical Analysis},
  year    = {2007},
  volume  = {27},
  pages   = {332--365},
  doi     = {10.1093/imanum/drl018},
}
""",
    "ScharfetterGummel": r"""
@article{ScharfetterGummel1969,
  author  = {Scharfetter, D. L. and Gummel, H. K.},
  title   = {Large-signal analysis of a silicon {R}ead diode oscillator},
  journal = {IEEE Transactions on Electron Devices},
  year    = {1969},
  volume  = {16},
  number  = {1},
  pages   = {64--77},
  doi     = {10.1109/T-ED.1969.16566},
}
""",
    "XuZikatanov": r"""
@article{XuZikatanov1999,
  author  = {Xu, J. and Zikatanov, L.},
  title   = {A monotone finite element scheme for convection-diffusion equations},
  journal = {Mathematics of Computation},
  year    = {1999},
  volume  = {68},
  number  = {228},
  pages   = {1429--1446},
  doi     = {10.1090/S0025-5718-99-01148-5},
}
""",
    "Anderson": r"""
@article{Anderson1965,
  author  = {Anderson, Donald G.},
  title   = {Iterative procedures for nonlinear integral equations},
  journal = {Journal of the ACM},
  year    = {1965},
  volume  = {12},
  number  = {4},
  pages   = {547--560},
  doi     = {10.1145/321296.321305},
}
""",
}


def cite(key: str) -> None:
    """Record that this run used the method of the paper ``key``. Repeating it does nothing."""
    if key not in _ENTRIES:
        raise ValueError(f"unknown citation {key!r}; choose one of {', '.join(_ENTRIES)}")
    shared_key = f"firedrake_ks.{key}"  # Firedrake and other packages fill the same database
    petsctools.add_citation(shared_key, _ENTRIES[key])
    petsctools.cite(shared_key)
