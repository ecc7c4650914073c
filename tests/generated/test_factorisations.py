"""A slice of the generated factorisations, and evidence that their checks can fail."""

import numpy as np
import pytest
from scipy.special import kl_div

from sknnqp import NMF
from tests.generated.factorisations import divergences, draw, faults


def test_reported_losses_are_true_and_stops_are_rarely_early():
    found = [(seed, *fault) for seed in range(24) for fault in faults(draw(seed))]
    assert [fault for fault in found if fault[1] != "converged_"] == []
    # A fit may end on a plateau that a longer one leaves.
    assert len(found) <= 2, found


@pytest.mark.parametrize("seed", [137, 71222])
def test_a_small_fit_looks_beyond_a_plateau(seed):
    assert list(faults(draw(seed))) == []


@pytest.mark.parametrize("beta", [-0.5, 0, 0.5, 1, 1.5, 3])
def test_the_divergences_are_those_of_the_textbook(beta):
    x, y = np.random.default_rng(0).random((2, 20))
    if beta in (0, 1):
        expected = kl_div(x, y) if beta else kl_div(1, x / y)
    else:
        expected = (x**beta + (beta - 1) * y**beta - beta * x * y ** (beta - 1)) / beta / (beta - 1)
    np.testing.assert_allclose(divergences(x, y, beta), expected, rtol=1e-8)


class Boastful(NMF):
    def fit_transform(self, X, weights=None):
        if self.tol == 1e-4:
            self.max_iter = 1
        W = super().fit_transform(X, weights=weights)
        self.converged_, self.reconstruction_err_ = True, 0.9 * self.reconstruction_err_
        return W


def test_a_false_error_and_a_false_stop_are_found():
    names = set()
    for case in map(draw, range(5)):
        case.model = Boastful(**case.model.get_params())
        names.update(name for name, _ in faults(case))
    assert {"reconstruction_err_", "converged_"} <= names
