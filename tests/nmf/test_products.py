"""The products with a narrow factor, and the passes over a matrix's entries, against NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sknnqp import NMF
from sknnqp._core.kernels.linalg.narrow import double, entries, single
from sknnqp._core.nmf.matrices import Sparse, as_matrix, column_totals

pytestmark = pytest.mark.kernels

KERNELS = {"f": single, "d": double}
dtypes = st.sampled_from("fd")
sides = st.integers(1, 70) | st.sampled_from([257, 2100])
ranks = st.integers(1, 20) | st.integers(1, 140)


def close(dtype):
    return {"rtol": 100 * np.finfo(dtype).eps}


@given(m=sides, n=sides, k=ranks, order=st.sampled_from("CF"), stored=dtypes, dtype=dtypes)
def test_dense_product(m, n, k, order, stored, dtype):
    rng = np.random.default_rng(m + n + k)
    X = np.array(rng.random((m + 1, n + 2)), stored, order=order)[1:, 1:-1]
    factor = rng.random((n, k)).astype(dtype)
    found = KERNELS[dtype].product(X, factor, 1)
    assert found.dtype == dtype
    assert_allclose(found, X.astype(float) @ factor, **close(dtype))
    assert_array_equal(found, KERNELS[dtype].product(X, factor, 3))


@pytest.mark.parametrize("shape", [(24, 16), (65, 33), (200, 4200), (9001, 40)])
@pytest.mark.parametrize("stored", "fd")
@pytest.mark.parametrize("dtype", "fd")
def test_a_dense_product_does_not_depend_on_the_layout(shape, stored, dtype):
    rng, product = np.random.default_rng(0), KERNELS[dtype].product
    X = rng.random(shape).astype(stored)
    for k in 1, 3, 7, 15, 31, 32:
        factor = rng.random((shape[1], k)).astype(dtype)
        assert_array_equal(product(np.asfortranarray(X), factor, 2), product(X, factor, 1))


def test_a_product_that_takes_several_rounds():
    X, factor = np.ones((3000, 2000), "f"), np.ones((2000, 1500), "f")
    assert (single.product(X, factor, 1) == 2000).all()


@given(m=sides | st.just(50_000), k=ranks, dtype=dtypes)
def test_gram_is_accurate_however_long_its_sums(m, k, dtype):
    factor = np.random.default_rng(k).random((m, min(k, 10**6 // m))).astype(dtype)
    found = KERNELS[dtype].gram(factor, 1)
    assert_allclose(found, factor.T.astype(float) @ factor, rtol=20 * np.finfo(dtype).eps)
    assert_array_equal(found, found.T)
    assert_array_equal(found, KERNELS[dtype].gram(factor, 3))


@given(
    m=st.integers(1, 150),
    n=st.integers(1, 200),
    k=ranks,
    full=st.floats(0, 1),
    stored=dtypes,
    dtype=dtypes,
)
def test_sparse_products(m, n, k, full, stored, dtype):
    kernels, rng = KERNELS[dtype], np.random.default_rng(m + n + k)
    X = (rng.random((m, n)) * (rng.random((m, n)) < full)).astype(stored)
    Ht = (0.1 + rng.random((n, k))).astype(dtype)
    matrix = as_matrix(sp.csr_array(X))
    assert_allclose(kernels.product(matrix, Ht, 2), X.astype(float) @ Ht, **close(dtype))
    starts, columns, values = entries.transpose(matrix, 3)
    flipped = sp.csr_array((values, columns, starts), (n, m))
    assert flipped.has_canonical_format
    assert_array_equal(flipped.toarray(), X.T)


@given(
    n=st.integers(1, 3000),
    odd=st.sampled_from([np.nan, np.inf, -1.0, 0.0, 1e-30]),
    at=st.integers(0),
    dtype=dtypes,
    order=st.sampled_from("CF"),
)
def test_scan_misses_no_entry(n, odd, at, dtype, order):
    X = np.array(np.random.default_rng(n).random((2, n)), dtype, order=order)
    X.flat[at % X.size] = odd
    wide = X.astype(float)
    expected = wide.sum(), np.sum(wide**2), np.nanmin(X), np.nanmax(X), np.nanmin(abs(X[X != 0]))
    assert_allclose(entries.scan(X, 2), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("X", "factor"),
    [
        (np.ones((3, 4)), np.ones((5, 2))),
        (np.ones((3, 4)), np.ones((4, 2), "f")),
        (np.ones((3, 4)), np.ones((4, 2), order="F")),
        (np.ones((3, 4)), np.ones((4, 0))),
        (np.ones((3, 4)), np.ones(4)),
        (np.ones((3, 4), int), np.ones((4, 2))),
        (np.ones((3, 4), ">f8"), np.ones((4, 2))),
        (np.ones((3, 8))[:, ::2], np.ones((4, 2))),
    ],
)
def test_a_product_refuses_arrays_that_do_not_fit(X, factor):
    with pytest.raises(ValueError, match="kernel"):
        double.product(X, factor, 1)


@pytest.mark.parametrize(
    ("starts", "columns"),
    [([0, 1, 2], [0, 3]), ([0, 1, 2], [-1, 0]), ([0, 3, 2], [0, 1]), ([0, 1, 3], [0, 1])],
)
def test_a_sparse_matrix_refuses_indices_that_lead_outside(starts, columns):
    with pytest.raises(ValueError, match="index arrays"):
        Sparse(np.array(starts), np.array(columns), np.ones(2), 3)


@pytest.mark.parametrize("solver", ["nmcg", "cd", "mu"])
def test_arrays_at_odd_addresses_are_taken(solver):
    def shifted(array):
        return np.frombuffer(b" " + array.tobytes(), offset=1).reshape(array.shape)

    X = np.random.default_rng(0).random((20, 6))
    model = NMF(1, solver=solver, tol=0, max_iter=5).fit(X)
    W = model.transform(X)
    model.components_ = shifted(model.components_)
    assert_array_equal(model.transform(shifted(X)), W)
    assert_allclose(as_matrix(shifted(X)).times(W[:6]), X @ W[:6])


@given(rows=sides, k=ranks, dtype=dtypes)
def test_column_totals(rows, k, dtype):
    factor = np.random.default_rng(rows + k).normal(1, 1, (rows, k)).astype(dtype)
    exact = factor.astype(float)
    sums, above, below = column_totals(factor)
    assert_allclose(sums, exact.sum(axis=0), atol=100 * np.finfo(dtype).eps * rows)
    assert_allclose(above, np.sum(np.maximum(exact, 0) ** 2, axis=0), **close(dtype))
    assert_allclose(below, np.sum(np.minimum(exact, 0) ** 2, axis=0), **close(dtype))
