import re

import pytest

import launch
from firedrake_ks.support.citations import cite

RUN = """
import firedrake as fd
import firedrake_ks as ks

n = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)).assign(1)
for _ in range(2):
    ks.ImplicitEuler(ks.KellerSegel(), n, 0.01).advance()
"""


def test_citations_option_lists_once_each_paper_that_a_run_used():
    output = launch.python("-c", RUN, "-citations").stdout
    keys = re.findall(r"@article\{(\w+),", output)
    assert keys.count("JuengelLeingang2019") == keys.count("Saito2007") == 1
    assert "ScharfetterGummel1969" not in keys


def test_unknown_paper_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match=r"'Euler'.*Saito"):
        cite("Euler")
