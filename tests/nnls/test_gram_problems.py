"""The solvers of bound-constrained problems, given a Hessian instead of a design."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sknnqp import solve_qp
from tests.nnls.references import SOLVERS, gaussian, scipy_x

pytestmark = [
    pytest.mark.parametrize("solver", SOLVERS),
    pytest.mark.parametrize("kind", [np.asarray, sp.csr_array]),
    pytest.mark.parametrize("n", [8, 450]),
]


def test_normal_equations_give_the_least_squares_optimum(n, kind, solver):
    A, b = gaussian(2 * n, n)
    result = solve_qp(kind(A.T @ A), -A.T @ b, solver=solver)
    assert result.success
    assert_allclose(result.x, scipy_x(A, b), atol=1e-7)


def test_a_downhill_line_without_curvature_is_unbounded(n, kind, solver):
    A = gaussian(2 * n, n)[0]
    A[:, 0] = -A[:, 1] - A[:, 2]
    result = solve_qp(kind(A.T @ A), -np.ones(n), solver=solver)
    assert result.status == "unbounded"
    assert np.isfinite(result.x).all()
