"""PETSc options: the command line wins over `solver_parameters`, and those over the defaults."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from firedrake_ks.support.warn import warn_user


class Options:
    """One stepper's options. They are in PETSc's global database only while it works."""

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str | None) -> None:
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a dictionary, got {parameters!r}")
        if not isinstance(prefix, str | None):
            raise TypeError(f"options_prefix must be a string, got {prefix!r}")
        prefix = prefix or ""
        self.prefix = prefix if prefix.endswith("_") or not prefix else f"{prefix}_"
        self._database = PETSc.Options(self.prefix or None)
        flat: dict[str, Any] = flatten_parameters(dict(parameters or {}))
        command_line = self._in_database()
        self.given: dict[str, Any] = flat | command_line
        for name, value in self.given.items():
            if name.endswith("python_type"):
                self.given[name] = _python_type(self.prefix + name, value)
        self._unchecked: set[str] = set(flat) - set(command_line)  # PETSc reports those at exit

    def get(self, name: str, default: Any) -> Any:
        """One of the package's own options, converted to the type of its default."""
        self._unchecked.discard(name)
        if self._database.hasName(name):
            self._database.getString(name, "")  # marks it as used
        value = self.given.get(name, default)
        try:
            return type(default)(value)
        except (TypeError, ValueError):
            raise ValueError(
                f"the option {self.prefix}{name} must be like {default!r}, got {value!r}"
            ) from None

    def under(self, name: str) -> dict[str, Any]:
        """Those that were given for the solver with this further prefix, without it."""
        return _under(name, self.given)

    def tunes_linear_solvers(self) -> bool:
        """Whether any option may have changed what a linear solve does."""
        harmless = ("strategy", "picard_", "fallback_", "adjoint_")
        names = self.given | self._in_database()
        return any("snes_" not in name and not name.startswith(harmless) for name in names)

    def _in_database(self) -> dict[str, Any]:
        return _under(self.prefix, PETSc.Options().getAll())

    @contextmanager
    def inserted(self, defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Show PETSc the options, for the length of a `with` block."""
        database = self._database
        options = {**(defaults or {}), **self.given}
        # Not by hasName, which would mark a misspelt option as used.
        present = PETSc.Options().getAll() if options else {}
        added = [name for name in options if self.prefix + name not in present]
        try:
            for name in added:
                database[name] = options[name]
            yield
        finally:
            for name in added:
                if name in self._unchecked and database.used(name):
                    self._unchecked.remove(name)
                database.delValue(name)

    def warn_of_unused(self) -> None:
        """Name, once, the parameters that no solver has read."""
        on_demand = ("fallback_", "snes_linesearch_", "picard_", "adjoint_", "mat_type")
        unused = sorted(name for name in self._unchecked if not name.startswith(on_demand))
        self._unchecked.clear()
        if unused:
            warn_user(
                f"no solver has read the solver_parameters {', '.join(unused)}; "
                "check their spelling, and that they suit the solver in use"
            )


def _under(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The one place where options are filtered: those with this prefix, without it."""
    items = options.items()
    return {key.removeprefix(prefix): value for key, value in items if key.startswith(prefix)}


def _python_type(option: str, value: Any) -> str:
    """The name by which PETSc finds a solver that is written in Python."""
    name = f"{value.__module__}.{value.__qualname__}" if inspect.isclass(value) else str(value)
    try:
        found = resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        if isinstance(value, str) and ":" in value:  # PETSc's own "file.py:Class"
            return name
        raise ValueError(
            f"the option {option} must be a class at the top level of a module, or its name as "
            f'"module.Class"; got {value!r}'
        ) from None
    for kind in inspect.getmro(found) if inspect.isclass(found) else ():
        is_base = kind.__module__ == "firedrake.preconditioners.base"
        if kind.__module__.startswith("firedrake.") and not is_base:
            raise ValueError(
                f"the option {option} cannot be {name}: Firedrake's {kind.__name__} works only "
                "within Firedrake's own solvers. The matrices here are assembled already, so "
                "choose one of PETSc's preconditioners, such as pc_type lu or gamg"
            )
    return name
