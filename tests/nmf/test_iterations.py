"""Iterations run in the kernels, and come out the same whether or not they are watched."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sknnqp import NMF
from sknnqp._core.kernels.nmf.iterations import product_kernels
from tests.nmf.problems import noisy

OPTIONS = [
    {},
    {"alpha_W": 1e-3, "l1_ratio": 0.5},
    {"beta_loss": 1},
    {"beta_loss": 1.5, "alpha_W": 1e-3, "l1_ratio": 0.5},
    {"solver": "cd", "alpha_W": 1e-3},
]


def python_calls(model, X):
    events = []
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        model.fit(X)
    finally:
        sys.setprofile(None)
    return events.count("call")


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_more_iterations_call_no_more_python(options, form):
    X = form(noisy())
    short, long = (NMF(3, tol=0, max_iter=n, random_state=0, **options) for n in (30, 330))
    short.fit(X)  # imports what is loaded on first use
    # The last solve of W may take a step more or less.
    assert python_calls(long, X) < python_calls(short, X) + 150
    assert long.n_iter_ == len(long.loss_curve_) == 330


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_watched_fit_is_the_same_fit(options, capsys):
    quiet, watched = (
        NMF(3, tol=1e-2, verbose=verbose, random_state=0, **options).fit(noisy())
        for verbose in (0, 1)
    )
    assert capsys.readouterr().out
    assert quiet.n_iter_ == watched.n_iter_ == len(quiet.loss_curve_)
    assert_array_equal(quiet.loss_curve_, watched.loss_curve_)
    assert_array_equal(quiet.components_, watched.components_)


@pytest.mark.kernels
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_product_with_a_factor_is_right_at_every_rank(dtype, order):
    rng = np.random.default_rng(0)
    X = np.asarray(rng.random((260, 40)), order=order)
    for k in range(1, 270):
        factor = rng.random((40, k)).astype(dtype)
        product = product_kernels(factor).product(X, factor, 1)
        np.testing.assert_allclose(product, X @ factor, rtol=1e-5)
