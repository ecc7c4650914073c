"""The sparse factors must solve their own systems: refinement would hide a fault by going on."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from sknnqp import solve_qp
from sknnqp._core.sparse_factor import OrderedMatrix

pytestmark = pytest.mark.kernels


def band(rng, n, width):
    root = sp.diags_array(list(rng.normal(size=(width + 1, n))), offsets=range(width + 1))
    return sp.csr_array(root @ root.T + sp.eye_array(root.shape[0]))[:n, :n]


def assert_solves(matrix, hessian, rows, rng, tol):
    whole = sp.block_array([[hessian, rows.T], [rows, None]]).toarray()
    whole = whole[np.ix_(matrix.order, matrix.order)] * np.outer(matrix.scales, matrix.scales)
    factor = matrix.new_factor()
    for share in (1, 0.7, 0.1, 0):
        mask = rng.random(matrix.size) < share
        rhs, out = rng.normal(size=matrix.size), np.zeros(matrix.size)
        factor.factor(mask, 1e-3)
        factor.subtract_solution(rhs, out)
        product = whole @ out + 1e-3 * matrix.signs * out
        np.testing.assert_allclose(product[mask], -rhs[mask], atol=tol)
        assert not out[~mask].any()


@given(st.integers(0, 999), st.integers(40, 90), st.sampled_from([0, 1, 2, 7, 30]), st.booleans())
def test_the_envelope_solves_any_principal_submatrix(seed, n, width, shuffled):
    rng = np.random.default_rng(seed)
    hessian = band(rng, n, width)
    rows = sp.vstack([band(rng, n, 1)[::3], rng.normal(size=(2, n))], "csr")
    if shuffled:
        order = rng.permutation(n)
        hessian, rows = hessian[order][:, order], rows[:, order]
    matrix = OrderedMatrix(hessian, rows)
    assert matrix.is_banded
    assert_solves(matrix, hessian, rows, rng, 1e-9)


@pytest.mark.parametrize("ragged", [False, True])
def test_the_envelope_solves_a_wide_band(ragged):
    rng, n = np.random.default_rng(0), 403
    widths = rng.choice([1, 60, 170, 170, 180], n) if ragged else np.full(n, 170)
    links = np.tril(rng.normal(size=(n, n)), -1)
    links[np.subtract.outer(np.arange(n), np.arange(n)) > widths[:, None]] = 0
    hessian, rows = sp.csr_array(links + links.T + 50 * np.eye(n)), band(rng, n, 1)[::40]
    assert_solves(OrderedMatrix(hessian, rows, may_reorder=False), hessian, rows, rng, 1e-9)


def test_the_general_factor_solves_any_principal_submatrix():
    rng = np.random.default_rng(0)
    links = sp.random(700, 700, 2.5 / 700, random_state=0)
    hessian = sp.csr_array(links + links.T + 12 * sp.eye_array(700))
    rows = sp.csr_array(sp.random(100, 700, 0.01, random_state=1))
    matrix = OrderedMatrix(hessian, rows)
    assert not matrix.is_banded
    assert_solves(matrix, hessian, rows, rng, 1e-9)


def test_a_shuffled_band_with_a_dense_row_and_column_has_a_narrow_envelope():
    rng, n = np.random.default_rng(0), 5000
    border = sp.csr_array(np.full((1, n - 1), 1e-3))
    hessian = sp.block_array([[band(rng, n - 1, 2), border.T], [border, sp.eye_array(1)]]).tocsr()
    order = rng.permutation(n)
    matrix = OrderedMatrix(hessian[order][:, order], sp.csr_array(np.ones((1, n))))
    assert matrix.envelope < 6 * n


@pytest.mark.parametrize("n", [50, 20_000])
def test_one_small_negative_eigenvalue_of_a_band_is_found(n):
    steps = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    Q = sp.csr_array(steps.T @ steps)
    assert solve_qp(Q, np.ones(n)).success
    with pytest.raises(ValueError, match="indefinite"):
        solve_qp(Q - sp.coo_array(([0.1], ([n // 2], [n // 2])), (n, n)), np.ones(n))
    with pytest.raises(ValueError, match="symmetric"):
        solve_qp(Q + sp.coo_array(([0.1], ([3], [n - 1])), (n, n)), np.ones(n))
