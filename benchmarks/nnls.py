"""`solve_nnls` beside the fastest peer that reaches the same objective."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from benchmarks import nnls_peers as peers
from benchmarks import nnls_problems as problems
from benchmarks.harness import Row, Workload, race, timed
from sknnqp import nnls, solve_nnls

# The longest trial that an iterative peer gets, in seconds.
PATIENCE = 10.0


def compare(
    label: str,
    make: Callable[[], problems.System],
    must: float,
    goal: float,
    repeats: int,
    *,
    against: tuple[str, ...] = ("SciPy", "L-BFGS-B", "coordinate descent"),
    solver: str = "auto",
    accuracy: float = 1e-9,
) -> list[Row]:
    """Find the fastest peer in one trial each, then race it."""
    A, b = make()
    ours = partial(solve_nnls, A, b, solver=solver)
    wanted = peers.objective(A, b, ours().x) * (1 + accuracy)
    trials: dict[str, tuple[float, peers.Call]] = {}
    for name in against:
        seconds = min([PATIENCE, *(trial for trial, _ in trials.values())])
        if name == "SciPy":
            call = peers.scipy_nnls(A, b)
        else:
            method = peers.lbfgsb if name == "L-BFGS-B" else peers.coordinate_descent
            call = method(A, b, wanted, seconds)
        if call is not None:
            trials[name] = (timed(call)[0] if len(against) > 1 else 0.0), call
    name = min(trials, key=lambda peer: trials[peer][0])
    (peer_time, x), (our_time, result) = race([trials[name][1], ours], repeats)
    excess = peers.objective(A, b, result.x) / peers.objective(A, b, x) - 1
    report = f"{result.status} by {result.solver}; objective {excess:+.0e} from the peer's"
    accurate = result.success and excess <= accuracy
    return [Row(label, name, peer_time, our_time, report, accurate, must, goal)]


def tiny(repeats: int) -> list[Row]:
    systems = [problems.uniform(20, 10, seed) for seed in range(2000)]
    calls = [lambda f=f: [f(A, b)[1] for A, b in systems] for f in (scipy.optimize.nnls, nnls)]
    (peer_time, theirs), (our_time, ours) = race(calls, repeats)
    error = np.abs(np.divide(ours, theirs) - 1).max()
    report = f"residuals within {error:.0e} of the peer's"
    times = peer_time / len(systems), our_time / len(systems)
    return [Row("one 20 x 10 call of `nnls`", "SciPy", *times, report, error <= 1e-9, 0.67, 1.5)]


def growth(label: str, make: Callable[[int], problems.System], repeats: int) -> list[Row]:
    """Race a problem against a tenth of it. In proportion, the ratio is 1."""
    calls = [partial(solve_nnls, *make(factor)) for factor in (1, 10)]
    (small_time, small), (large_time, large) = race(calls, repeats)
    peaks = []
    for call in calls:
        tracemalloc.start()
        call()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    report = f"{large.status}; peak memory {peaks[1]:.3g} MB, and {peaks[0]:.3g} MB for a tenth"
    accurate = small.success and large.success
    return [Row(label, "ten solves of a tenth", 10 * small_time, large_time, report, accurate)]


# SciPy's method needs many seconds to minutes on the workloads that leave it out.
ITERATIVE = ("L-BFGS-B", "coordinate descent")
SCIPY = ("SciPy",)
P1_1 = partial(problems.uniform, 2800, 2000)
P2_6 = partial(problems.sparse_uniform, 0.012)


def workload(*arguments: object, **keywords: object) -> Workload:
    return partial(compare, *arguments, **keywords)


WORKLOADS: dict[str, Workload] = {
    "p1-1": workload("P1-1, uniform 2,800 x 2,000", P1_1, 40, 100),
    "p1-5": workload("P1-5, uniform 6,000 x 3,600", partial(problems.uniform, 6000, 3600), 40, 100),
    "gaussian": workload(
        "Gaussian 4,000 x 2,000", partial(problems.gaussian, 4000, 2000), 1.5, 4, against=ITERATIVE
    ),
    "tall": workload("uniform 200,000 x 100", partial(problems.planted, 200_000, 100), 10, 25),
    "blur": workload("Gaussian blur 1,500 x 1,500", partial(problems.blur, 1500), 6, 20),
    "p2-1": workload(
        "P2-1, sparse, density 0.002",
        partial(problems.sparse_uniform, 0.002),
        1.5,
        4,
        against=ITERATIVE,
    ),
    "p2-6": workload("P2-6, sparse, density 0.012", P2_6, 1.5, 4, against=ITERATIVE),
    "g60": workload(
        "`gset_G60`", partial(problems.with_uniform_target, "gset_G60"), 1.5, 4, against=ITERATIVE
    ),
    **{
        name: workload(f"`hb_{name}`", partial(problems.harwell_boeing, f"hb_{name}"), 1, 4)
        for name in ("illc1033", "illc1850", "well1850")
    },
    "pilot87": workload(
        "`lp_pilot87`",
        partial(problems.with_uniform_target, "lp_pilot87"),
        3,
        20,
        against=SCIPY,
        accuracy=1e-6,
    ),
    "targets": workload(
        "50,000 targets, 200 x 20",
        partial(problems.planted, 200, 20, 50_000),
        20,
        60,
        against=SCIPY,
    ),
    "jasper": workload("`hsi_jasper` on its endmembers", problems.jasper, 20, 60, against=SCIPY),
    "usgs": workload("`usgs1995`, 500 mixtures", problems.mixtures, 20, 50, against=SCIPY),
    "tiny": tiny,
    "pqn-p1-1": workload('`solver="pqn"`, P1-1', P1_1, 1.5, 4, against=("L-BFGS-B",), solver="pqn"),
    "pqn-p2-6": workload('`solver="pqn"`, P2-6', P2_6, 1.5, 4, against=("L-BFGS-B",), solver="pqn"),
    "more-rows": partial(
        growth, "uniform 2,000,000 x 100", lambda f: problems.planted(200_000 * f, 100)
    ),
    "more-sparse-rows": partial(
        growth,
        "sparse 120,000 x 6,400, 18 MB",
        lambda f: problems.sparse_uniform(0.002, (12_000 * f, 6_400)),
    ),
    "more-targets": partial(
        growth, "500,000 targets, 200 x 20", lambda f: problems.planted(200, 20, 50_000 * f)
    ),
}
