"""What solver="auto" picks, and what large problems cost in memory."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from sknnqp import NonnegativeLeastSquares, nnls, solve_nnls
from sknnqp._core.bounded import direct
from sknnqp._core.bounded.working_set import WorkingSet
from sknnqp._core.designs.sparse import SparseDesign
from tests.memory import peak_bytes
from tests.nnls.references import gaussian, residual, scipy_x


def planted(A, share, seed=0):
    """Return b, and the x that fits it exactly."""
    rng = np.random.default_rng(seed)
    x = (1 + rng.random(A.shape[1])) * (rng.random(A.shape[1]) < share)
    return A @ x, x


def uniform(m, n, density=1.0):
    rng = np.random.default_rng(0)
    A = rng.random((m, n)) if density == 1 else sp.random(m, n, density, "csr", random_state=rng)
    return A, rng.random(m)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: uniform(700, 500), "active-set"),
        (lambda: uniform(6000, 3000, 0.003), "cd"),
        (lambda: gaussian(2400, 1000), "pqn"),
    ],
)
def test_choice_suits_the_problem(make, expected):
    A, b = make()
    result = solve_nnls(A, b)
    assert (result.solver, result.success) == (expected, True)
    gradient = A.T @ (A @ result.x - b)
    assert gradient.min() > -1e-4
    assert np.abs(gradient[result.x > 0]).max() < 1e-4


def test_hands_over_when_iterations_crawl(monkeypatch):
    n = 600
    A = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    A = sp.vstack([30 * A, sp.identity(n).tocsr()[::40]]).tocsr()
    b = np.r_[np.zeros(n - 2), np.random.default_rng(0).standard_normal(n // 40) + 1]
    # A banded design can be factored as it is, and an operator only through dense blocks.
    with monkeypatch.context() as patched:
        patched.setattr(WorkingSet, "move_to", lambda *_: pytest.fail("A dense block was formed."))
        banded = solve_nnls(A, b)
    for result in banded, solve_nnls(aslinearoperator(A), b):
        assert (result.solver, result.success) == ("active-set", True)
        best = residual(A, b, scipy_x(A.toarray(), b))
        assert residual(A, b, result.x) == pytest.approx(best, rel=1e-9)


def test_correlated_design_with_a_large_support():
    A = uniform(2000, 1100)[0]
    b, x = planted(A, 0.8)
    result = solve_nnls(A, b)
    assert result.success
    assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("illc1033", 1881016.678377), ("illc1850", 2120021.724419), ("well1850", 1358246.839406)],
)
def test_harwell_boeing(name, optimum, data_folder):
    A = sp.load_npz(data_folder / f"hb_{name}.npz")
    b = np.load(data_folder / f"hb_{name}_meta.npz")["b"].ravel()
    assert nnls(A, b)[1] ** 2 / 2 == pytest.approx(optimum, rel=1e-12)


def test_correlated_spectra(data_folder):
    A = np.load(data_folder / "usgs1995.npz")["library"].astype(float)
    rng = np.random.default_rng(0)
    B = A @ (rng.random((498, 30)) < 0.01) + 0.01 * rng.standard_normal((224, 30))
    assert_allclose(nnls(A, B)[1], [residual(A, b, scipy_x(A, b)) for b in B.T], rtol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "cd", "pqn"])
def test_sparse_memory_is_a_small_multiple_of_the_data(solver):
    A, b = uniform(30_000, 6_000, 0.002)
    data = A.data.nbytes + A.indices.nbytes
    assert peak_bytes(lambda: NonnegativeLeastSquares(solver=solver).fit(A, b)) < 4 * data


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tall_dense_design_is_not_copied(dtype):
    A, b = uniform(40_000, 60)
    A = A.astype(dtype)
    assert peak_bytes(lambda: NonnegativeLeastSquares().fit(A, b, sample_weight=b)) < A.nbytes / 3


def test_nnls_iterates_on_many_nearly_orthogonal_columns(monkeypatch):
    monkeypatch.setattr(direct, "_ITERATING_MAY_PAY", 1e6)
    monkeypatch.setattr(direct, "solve_like_scipy", lambda *_: pytest.fail("It pivoted."))
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1100, 520))
    b, x = planted(A, 0.5)
    assert_allclose(nnls(A, b)[0], x, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_quick_sweeps_go_on_until_no_second_test_is_needed(seed):
    rng = np.random.default_rng(seed)
    A, b = sp.random(2000, 300, 0.004, "csc", random_state=seed), rng.normal(size=2000)
    result = solve_nnls(A, b)
    assert result.solver == "cd"
    assert "bound the error of the objective" in result.message
    assert_allclose(result.x, scipy_x(A.toarray(), b), atol=1e-10)


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_the_entries_of_a_sparse_gram_matrix_are_estimated(form):
    for n, tolerance in (20, 1e-12), (900, 0.2):
        A = sp.csr_array(sp.random(500, n, 0.02, random_state=0)).asformat(form)
        assert SparseDesign(A).gram_entries == pytest.approx((A.T @ A).nnz, rel=tolerance)


@pytest.mark.parametrize(("order", "dtype"), [("C", float), ("F", float), ("C", np.float32)])
def test_a_large_array_of_mostly_zeros_is_solved_as_sparse(order, dtype):
    A = uniform(1500, 1000, 0.01)[0].toarray().astype(dtype, order=order)
    A[-1] = 0
    b, x = planted(A, 0.5)
    result = solve_nnls(A, b)
    assert (result.solver, result.success) == ("cd", True)
    assert_allclose(result.x, x, atol=1e-7)
    assert_allclose(nnls(A, b)[0], x, atol=1e-7)
    assert_allclose(NonnegativeLeastSquares().fit(A, b + 3).coef_, x, atol=1e-7)
    assert not nnls(0 * A, b)[0].any()
    A[700, 3] = np.nan
    with pytest.raises(ValueError, match="A contains NaN"):
        nnls(A, b)
