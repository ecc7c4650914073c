"""`solve_nnls` beside the fastest peer that reaches the same objective."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from benchmarks import nnls_peers as peers
from benchmarks import nnls_problems as problems
from benchmarks.harness import Call, Options, Row, comparison, race, timed
from benchmarks.nnls_problems import System
from sknnqp import nnls, solve_nnls

PEERS = {
    "L-BFGS-B": peers.lbfgsb,
    "ElasticNet": peers.coordinate_descent,
    "ElasticNet, Gram": partial(peers.coordinate_descent, precompute=True),
    "SciPy": peers.scipy_in_time,
}
# The seconds that a peer gets while none has reached the goal.
PATIENCE = 30.0
Timing = tuple[float, np.ndarray]


def fastest_peer(
    A: object, b: np.ndarray, goal: float, names: list[str]
) -> tuple[str, Call, Timing]:
    """Return the fastest peer to reach the goal; SciPy without a time limit if none does.

    Each is stopped once it is slower than one that has finished. So the order of `names` decides
    how long the search takes, and not who wins.
    """
    winner, seconds = None, PATIENCE
    for name in names:
        if (call := PEERS[name](A, b, goal, seconds)) and (timing := timed(call))[0] < seconds:
            winner, seconds = (name, call, timing), timing[0]
    if winner is None:
        call = peers.scipy_nnls(A, b)
        return "SciPy", call, timed(call)
    return winner


def compare(
    label: str,
    make: Callable[[], System],
    must: float,
    options: Options,
    *,
    likeliest: str = "L-BFGS-B",
    solver: str = "auto",
    accuracy: float = 1e-9,
    published: bool = True,
) -> list[Row]:
    A, b = make()
    ours = partial(solve_nnls, A, b, solver=solver)
    if b.ndim == 2:
        name, peer = "SciPy, looped", peers.scipy_nnls(A, b)
        first = timed(peer)
    else:
        goal = peers.objective(A, b, ours().x) * (1 + accuracy)
        others = [name for name in PEERS if name != likeliest and solver == "auto"]
        name, peer, first = fastest_peer(A, b, goal, [likeliest, *others])
    runs = race([peer, ours], options.repeats, [first, timed(ours)])
    (peer_time, x), (our_time, result) = runs
    excess = peers.objective(A, b, result.x) / peers.objective(A, b, x) - 1
    report = f"{result.status} by {result.solver}, objective {excess:+.0e} from the peer's"
    accurate = result.success and excess <= accuracy
    name += ", which stops short" if excess < -100 * accuracy else ""
    return [comparison(label, name, (peer_time, our_time), report, accurate, must, published)]


def tiny(options: Options) -> list[Row]:
    systems = [problems.uniform(20, 10, seed) for seed in range(2000)]
    calls = [lambda f=f: [f(A, b)[1] for A, b in systems] for f in (scipy.optimize.nnls, nnls)]
    (peer_time, theirs), (our_time, ours) = race(calls, options.repeats)
    error = np.abs(np.divide(ours, theirs) - 1).max()
    report = f"residuals within {error:.0e} of the peer's"
    times = peer_time / len(systems), our_time / len(systems)
    return [comparison("Uniform, 20 x 10, by `nnls`", "SciPy", times, report, error <= 1e-9, 1.2)]


def workload(
    label: str, must: float, make: Callable[..., System], *arguments: object, **settings: object
) -> Callable[[Options], list[Row]]:
    return partial(compare, label, partial(make, *arguments), must, **settings)


_PQN = {"solver": "pqn", "published": False}
WORKLOADS = {
    "tiny": tiny,
    "uniform": workload("Uniform, 2,800 x 2,000", 40, problems.uniform, 2800, 2000),
    "uniform-large": workload("Uniform, 6,000 x 3,600", 40, problems.uniform, 6000, 3600),
    "gaussian": workload("Gaussian, 4,000 x 2,000", 1.5, problems.gaussian, 4000, 2000),
    "tall": workload("Tall, 200,000 x 100", 10, problems.planted, 200_000, 100),
    "blur": workload("Deblurring, 1,500 x 1,500", 6, problems.blur, 1500, likeliest="SciPy"),
    "sparse": workload("Sparse, 12,000 x 6,400, 0.2% full", 1.5, problems.sparse_uniform, 0.002),
    "less-sparse": workload("The same, 1.2% full", 1.5, problems.sparse_uniform, 0.012),
    "g60": workload("Graph G60", 1.5, problems.with_uniform_target, "gset_G60"),
    **{
        name: workload(
            f"Harwell-Boeing {name}", 1, problems.harwell_boeing, f"hb_{name}", likeliest="SciPy"
        )
        for name in ("illc1033", "illc1850", "well1850")
    },
    "targets": workload("50,000 targets, 200 x 20", 20, problems.planted, 200, 20, 50_000),
    "jasper": workload("Unmixing 10,000 pixels, 4 spectra", 20, problems.jasper),
    "usgs": workload("Unmixing 500 pixels, 498 spectra", 20, problems.mixtures),
    "pqn-uniform": workload("pqn, uniform", 1.5, problems.uniform, 2800, 2000, **_PQN),
    "pqn-sparse": workload("pqn, sparse", 1.5, problems.sparse_uniform, 0.012, **_PQN),
    "pilot87": workload(
        "Ill-conditioned pilot87", 12, problems.with_uniform_target, "lp_pilot87", accuracy=1e-6
    ),
}
# Its peers take minutes.
ON_REQUEST = ["pilot87"]
