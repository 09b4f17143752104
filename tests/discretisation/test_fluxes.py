"""The fluxes' matrices, against ones built from the formulas in NumPy."""

import math
from itertools import combinations

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_ks as ks

seeded = settings(derandomize=True, deadline=None, max_examples=10, database=None)
MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(7),
    "disc": lambda: fd.UnitDiskMesh(1),
    "cube": lambda: fd.UnitCubeMesh(2, 2, 1),
    "sphere": lambda: fd.UnitIcosahedralSphereMesh(0),
}


def random_field(mesh, seed, size=1.0):
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    field.dat.data[:] = size * np.random.default_rng(seed).standard_normal(field.dat.data.shape)
    return field


def dense(matrix):
    return matrix.petscmat[:, :]


def by_formula(c, rates):
    """Σ_K Σ_{i<j} (w_i − w_j) (a n_i − b n_j), where (a, b) = rates(ω_ij, f_ij, c_j − c_i)."""
    space, values = c.function_space(), c.dat.data_ro
    points = space.mesh().coordinates.dat.data_ro.reshape(space.dim(), -1)
    matrix = np.zeros((space.dim(), space.dim()))
    for cell in space.cell_node_list:
        sides = points[cell[1:]] - points[cell[0]]
        volume = math.sqrt(np.linalg.det(sides @ sides.T)) / math.factorial(len(sides))
        gradients = np.linalg.pinv(sides).T
        gradients = np.vstack([-gradients.sum(axis=0), gradients])
        for (i, gi), (j, gj) in combinations(zip(cell, gradients, strict=True), 2):
            flow = volume / len(cell) * (values[cell] @ gradients) @ (gj - gi)
            a, b = rates(-volume * gi @ gj, flow, values[j] - values[i])
            matrix[np.ix_([i, j], [i, j])] += [[a, -b], [-a, b]]
    return matrix


def bernoulli(s):
    return 1.0 if s == 0 else 0.0 if s > 700 else s / math.expm1(s)


def bernoulli_slope(s):
    if abs(s) < 1e-3:
        return -1 / 2 + s / 6 - s**3 / 180
    return bernoulli(s) * (1 - bernoulli(-s)) / s


@pytest.mark.parametrize("name", MESHES)
def test_upwind_matrix_is_saitos(name):
    c = random_field(MESHES[name](), 1)
    exact = by_formula(c, lambda weight, flow, rise: (max(flow, 0), max(-flow, 0)))
    assert abs(dense(ks.Upwind().assemble(c)) - exact).max() < 1e-14 * abs(exact).max()


@pytest.mark.parametrize("name", ["interval", "disc", "cube"])
def test_scharfetter_gummel_matrix_is_the_exponential_fit(name):
    c = random_field(MESHES[name](), 2, size=3)
    exact = by_formula(c, lambda w, flow, rise: (w * bernoulli(-rise), w * bernoulli(rise)))
    assert abs(dense(ks.ScharfetterGummel().assemble(c)) - exact).max() < 1e-14 * abs(exact).max()


@seeded
@given(seed=st.integers(0, 999), exponent=st.integers(-3, 4))
@pytest.mark.parametrize("flux", [ks.Upwind(), ks.ScharfetterGummel()], ids=repr)
def test_columns_sum_to_zero_with_no_positive_entry_off_the_diagonal(flux, seed, exponent):
    matrix = dense(flux.assemble(random_field(fd.UnitSquareMesh(3, 4), seed, 10.0**exponent)))
    round_off = 4e-15 * abs(matrix).max()
    assert abs(matrix.sum(axis=0)).max() < round_off
    assert (matrix - np.diag(np.diag(matrix))).max() < round_off


@pytest.mark.parametrize("sign", [1, -1])
def test_scharfetter_gummel_value_and_derivative_hold_for_jumps_up_to_1e4(sign):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    c, n = fd.Function(space), fd.Function(space)
    n.dat.data[:] = 2.0, 3.0
    form = ks.ScharfetterGummel().form(c, n, fd.TestFunction(space))
    slope = fd.derivative(form, c)
    for jump in sign * np.array([0, 1e-14, 1e-8, 1e-4, 0.0999, 0.1001, 1, 30, 299, 301, 800, 1e4]):
        c.dat.data[:] = 0, jump
        flux = 2 * bernoulli(-jump) - 3 * bernoulli(jump)
        derivative = -2 * bernoulli_slope(-jump) - 3 * bernoulli_slope(jump)
        assert fd.assemble(form).dat.data_ro[0] == pytest.approx(flux, rel=1e-13)
        assert dense(fd.assemble(slope))[0, 1] == pytest.approx(derivative, rel=1e-12)


def test_galerkin_drift_of_a_uniform_density_is_minus_the_stiffness_of_the_signal():
    c = random_field(fd.UnitSquareMesh(3, 3), 3)
    load = fd.assemble(fd.dot(fd.grad(c), fd.grad(fd.TestFunction(c.function_space()))) * fd.dx)
    row_sums = dense(ks.Galerkin().assemble(c)).sum(axis=1)
    assert row_sums == pytest.approx(-load.dat.data_ro, abs=1e-13)


def test_lumped_mass_is_diagonal_and_holds_the_row_sums():
    space = fd.FunctionSpace(fd.UnitDiskMesh(1), "CG", 1)
    product = fd.TrialFunction(space) * fd.TestFunction(space)
    lumped = dense(fd.assemble(product * ks.lumped_dx(space.mesh())))
    assert lumped == pytest.approx(
        np.diag(dense(fd.assemble(product * fd.dx)).sum(1)), rel=1e-14, abs=1e-16
    )
