"""PETSc options: the command line wins over `solver_parameters`, and those over the defaults."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any

from firedrake.petsc import PETSc
from firedrake.preconditioners.base import PCSNESBase
from petsctools import flatten_parameters

from firedrake_ks.support.errors import SolverRefusal
from firedrake_ks.support.warn import warn_user

_PREFIXES = ("signal_", "fluid_", "fallback_", "mass_", "adjoint_", "tangent_")
# What does not belong to the linear solver that has the same prefix.
_OTHERS = ("snes_", "npc_", "eps_", "st_", "strategy", "picard_", *_PREFIXES)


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
        harmless = ("strategy", "picard_", "fallback_", "adjoint_", "tangent_")
        names = self.given | self._in_database()
        return any("snes_" not in name and not name.startswith(harmless) for name in names)

    def wants_firedrake(self, name: str) -> bool:
        """Whether the linear solver with this prefix has one of Firedrake's preconditioners."""
        return bool(self._python_types(name, PCSNESBase))

    def refuse_firedrake(self, name: str) -> None:
        """For a solver that has only a matrix. A user's own class may need no more."""
        for option, kind in self._python_types(name, object).items():
            bases = [x for x in inspect.getmro(kind) if x.__module__.startswith("firedrake.")]
            if own := [x for x in bases if x.__module__ != "firedrake.preconditioners.base"]:
                raise ValueError(
                    f"the option {self.prefix}{name}{option} cannot be Firedrake's "
                    f"{own[0].__name__}, which works only within Firedrake's own solvers. Give it "
                    "with strategy newton and no further prefix, or choose one of PETSc's "
                    "preconditioners, such as pc_type lu or gamg"
                )

    def handed_over(self, name: str) -> dict[str, Any]:
        """Those of the linear solver with this prefix, for another solver to read."""
        for key in (own := self._of_linear_solver(name)):
            self.get(name + key, "")
        return own

    def _of_linear_solver(self, name: str) -> dict[str, Any]:
        return {key: x for key, x in self.under(name).items() if not key.startswith(_OTHERS)}

    def _python_types(self, name: str, base: type) -> dict[str, type]:
        found: dict[str, Any] = {}
        for key, value in self._of_linear_solver(name).items():
            with suppress(ImportError, AttributeError, ValueError):
                found |= {key: resolve_name(value)} if key.endswith("python_type") else {}
        return {key: x for key, x in found.items() if inspect.isclass(x) and issubclass(x, base)}

    def _in_words(self, error: PETSc.Error) -> BaseException:
        """What Python raised within a solver, such as Ctrl-C; or else PETSc's own last line."""
        if error.__cause__ is not None:
            cause = error.__cause__
            return self._in_words(cause) if isinstance(cause, PETSc.Error) else cause
        lines = [re.sub(r"^\[\d+\] ", "", line).strip() for line in str(error).splitlines()]
        words = " ".join(line for line in lines[1:] if not re.search(r"\(\) at \S+:\d+", line))
        given = ", ".join(self.prefix + name for name in sorted(self.given))
        remedy = f"check the options {given}" if given else "check the model and the mesh"
        return SolverRefusal(f"PETSc cannot solve this way: {words or lines[0]}; {remedy}")

    def _in_database(self) -> dict[str, Any]:
        return _under(self.prefix, PETSc.Options().getAll())

    @contextmanager
    def inserted(self, defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Show PETSc the options for the length of a `with` block, and explain its errors."""
        database = self._database
        options = {**(defaults or {}), **self.given}
        # Not by hasName, which would mark a misspelt option as used.
        present = PETSc.Options().getAll() if options else {}
        added = [name for name in options if self.prefix + name not in present]
        try:
            for name in added:
                database[name] = options[name]
            yield
        except PETSc.Error as error:
            raise self._in_words(error) from None
        except SystemError as error:  # how slepc4py raises PETSc's
            if not isinstance(error.__cause__, PETSc.Error):
                raise
            raise self._in_words(error.__cause__) from None
        finally:
            for name in added:
                if name in self._unchecked and database.used(name):
                    self._unchecked.remove(name)
                database.delValue(name)

    @contextmanager
    def left_as_they_are(self) -> Iterator[None]:
        """Take out what Firedrake's preconditioners add in a `with` block, and leave behind."""
        before = self._in_database()
        try:
            yield
        finally:
            for name in self._in_database().keys() - before.keys():
                self._database.delValue(name)

    def warn_of_unused(self) -> None:
        """Name, once, the parameters that no solver has read."""
        on_demand = "fallback_", "snes_linesearch_", "picard_", "adjoint_", "tangent_", "mat_type"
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
        resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        if isinstance(value, str) and ":" in value:  # PETSc's own "file.py:Class"
            return name
        raise ValueError(
            f"the option {option} must be a class at the top level of a module, or its name as "
            f'"module.Class"; got {value!r}'
        ) from None
    return name
