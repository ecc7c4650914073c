"""Threads, worker processes and Ctrl-C."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from sknnqp._core.kernels import machine
from sknnqp._core.runtime.threads import own_threads, thread_count
from tests.package.models import NAMES, data, make, weights


def fit(name):
    return weights(make(name).fit(*data(3000, 70)))


@pytest.fixture(scope="module")
def serial():
    return {name: fit(name) for name in NAMES}


def test_python_threads_give_the_serial_results(serial):
    pools = threadpool_info()
    with ThreadPoolExecutor(6) as pool:
        for name, found in zip(NAMES * 2, pool.map(fit, NAMES * 2), strict=True):
            assert_array_equal(found, serial[name])
    assert threadpool_info() == pools


def test_worker_processes_give_the_serial_results(serial):
    results = Parallel(n_jobs=2)(delayed(fit)(name) for name in NAMES)
    for name, found in zip(NAMES, results, strict=True):
        # A worker has fewer threads, so its sums round differently.
        assert_allclose(found, serial[name], atol=1e-6 * serial[name].max())


@pytest.mark.skipif(not machine.OPENMP, reason="built without OpenMP")
def test_kernels_obey_threadpoolctl_and_n_jobs():
    before = thread_count()
    with threadpool_limits(1):
        assert thread_count() == 1
    with own_threads(n_jobs=1):
        assert thread_count() == 1
    assert thread_count() == before


SET_UP = """
import signal, numpy as np, scipy.sparse as sp, sknnqp
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
X = rng.random((1500, 1200))
hard = np.cumsum(X - 0.5, axis=1)
y = rng.standard_normal(1500)
endless = {"tol": 0, "max_iter": 10**9, "bounds": None}
fits = [
    (sknnqp.NonnegativeLeastSquares(), X, X @ rng.random((1200, 2000))),
    (sknnqp.NonnegativeLeastSquares(solver="cd", **endless), sp.csc_array(hard), y),
    (sknnqp.ProjectedQuasiNewtonNNLS(**endless), hard, hard @ X[:1200]),
    (sknnqp.MultiplicativeNNQP(max_iter=10**9), hard, hard @ X[:1200]),
    (sknnqp.ConstrainedLeastSquares(sum_to=600), X, X @ rng.random((1200, 2000))),
    (sknnqp.NMF(50, tol=0, max_iter=10**9, solver="cd"), X, None),
    (sknnqp.NMF(5, tol=0, max_iter=10**9, beta_loss=1), X[:50, :50], None),
    (sknnqp.NMFCV(list(range(20, 400))), X, None),
]
for model, X, y in fits:
    try:
        print("started", flush=True)
        model.fit(X, y)
        print("finished", flush=True)
    except KeyboardInterrupt:
        print("fitted" if hasattr(model, "n_features_in_") else "interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_fits_that_would_run_for_minutes():
    with subprocess.Popen(
        [sys.executable, "-c", SET_UP], stdout=subprocess.PIPE, text=True
    ) as child:
        # Only a guard against hanging: killing the child ends the reads below.
        guard = threading.Timer(180, child.kill)
        guard.start()
        endings = []
        while child.stdout.readline() == "started\n":
            threading.Timer(0.7, child.send_signal, [signal.SIGINT]).start()
            endings.append(child.stdout.readline().strip())
        guard.cancel()
    assert endings == ["interrupted"] * 8
