"""A pytest plugin that precompiles PETSc's header, which is most of the C in a small kernel.

That takes a quarter off the time of each new kernel, and changes none of its code. A compiler that
cannot use the precompiled header reads the text instead.
"""

import hashlib
import os
import shlex
import subprocess
import sys
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "firedrake-ks-tests"
TEXT = (
    "#if __has_include(<petsc.h>)\n"
    "#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n"
    "#endif\n"
)
# In a process of its own, as this one must not start MPI yet.
BUILD = """import subprocess, sys
import firedrake_ks, petsctools
from pyop2.compilation import sniff_compiler
compiler = sniff_compiler(petsctools.get_petscvariables()["CC"])()
folders = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
header = ["-x", "c-header", "-c", sys.argv[1], "-o", sys.argv[1] + ".gch"]
subprocess.run([compiler.cc, *compiler.cflags, *folders, *header], check=True)
"""


def precompile():
    if "PYOP2_CFLAGS" in os.environ:  # the user's own, or those of the parent process
        return
    build = hashlib.sha256(f"{sys.prefix}{Path(sys.prefix).stat().st_mtime}".encode()).hexdigest()
    header = CACHE / build[:12] / "kernels.h"
    try:
        if not header.with_suffix(".h.gch").exists():
            header.parent.mkdir(parents=True, exist_ok=True)
            header.write_text(TEXT)
            subprocess.run([sys.executable, "-c", BUILD, header], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return  # the tests are only slower without it
    os.environ["PYOP2_CFLAGS"] = f"-include {shlex.quote(str(header))}"


precompile()
