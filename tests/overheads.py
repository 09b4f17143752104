"""A pytest plugin that drops needless work around the kernels, whose making is most of a cold run.

None of it changes a kernel.
"""

import gc
import os
import sys

# PyOP2 keeps the finished code, so Loopy's own cache of each stage is written and never read.
os.environ.setdefault("LOOPY_NO_CACHE", "1")


def pytest_collection_finish():
    """Ask the compiler for its version once, and not for every kernel."""
    if compilation := sys.modules.get("pyop2.compilation"):
        compilation.set_default_compiler(sys.modules["petsctools"].get_petscvariables()["CC"])


def pytest_runtest_setup():
    """Keep Python's collector from searching the caches of earlier tests again and again."""
    gc.collect()
    gc.freeze()
