"""Kim, Sra and Dhillon's Tables 3 to 5: projected quasi-Newton against the active-set method.

Name problems on the command line to run only those.
"""

import sys
from functools import partial

import matplotlib.pyplot as plt

from benchmarks import nnls_problems
from benchmarks.harness import MissingDataError
from benchmarks.reproduce_common import cpu_timed, print_header, print_row, remembered, save
from sknnqp import solve_nnls

PROBLEMS = {
    **{
        f"P1-{k + 1}": partial(nnls_problems.uniform, 2800 + 800 * k, 2000 + 400 * k)
        for k in range(5)
    },
    **{f"P2-{k}": partial(nnls_problems.sparse_uniform, 0.002 * k) for k in range(1, 7)},
    "P3": partial(nnls_problems.with_uniform_target, "lp_pilot87"),
    "P4": partial(nnls_problems.with_uniform_target, "gset_G60"),
}
# The paper's seconds for fnnls, and for its own method.
FNNLS = [
    49.36,
    144.9,
    424.54,
    2097.8,
    3075.9,
    66790,
    56148,
    43840,
    11695,
    12332,
    11525,
    42600,
    7270,
]
PQN = [
    86.84,
    164.83,
    202.03,
    229.59,
    294.02,
    96.37,
    154.71,
    159.03,
    224.18,
    230.73,
    282.02,
    39300,
    204,
]
CLAIMED = {name: a / b for name, a, b in zip(PROBLEMS, FNNLS, PQN, strict=True)}
SOLVERS = {
    "active set": {"solver": "active-set"},
    "PQN, full BFGS": {"solver": "pqn", "options": {"memory": None}},
    "PQN, limited memory": {"solver": "pqn"},
}
# Iterations, so that a run that does not converge ends within about half a minute.
LIMITS = {"PQN, full BFGS": 300, "PQN, limited memory": 20_000}


def measure(problem, solver):
    limit = LIMITS.get(solver)
    seconds, result = cpu_timed(solve_nnls, *PROBLEMS[problem](), max_iter=limit, **SOLVERS[solver])
    return {"seconds": seconds, "fun": result.fun, "status": result.status}


def main():
    claims = ("Speed-up claimed", "Full BFGS", "Limited memory")
    print_header("Problem", *SOLVERS, *claims, "Objectives differ by")
    speedups = {}
    for name in sys.argv[1:] or PROBLEMS:
        try:
            runs = [remembered(f"{name} {solver}", measure, name, solver) for solver in SOLVERS]
        except MissingDataError as error:
            print_row(name, f"skipped: {error}")
            continue
        exact, *others = runs
        times = [
            f"{run['seconds']:.3g} s" + f" ({run['status']})" * (run["status"] != "optimal")
            for run in runs
        ]
        ratios = [CLAIMED[name], *(exact["seconds"] / run["seconds"] for run in others)]
        if all(run["status"] == "optimal" for run in runs):
            speedups[name] = ratios
        cells = (
            [f"{ratio:.3g}x" for ratio in ratios]
            if name in speedups
            else [f"{ratios[0]:.3g}x", "", ""]
        )
        gaps = ", ".join(f"{abs(run['fun'] / exact['fun'] - 1):.0e}" for run in others)
        print_row(name, *times, *cells, gaps)

    figure, axis = plt.subplots(figsize=(9, 3.2), layout="constrained")
    for k, label in enumerate(["the paper, over fnnls", *list(SOLVERS)[1:]]):
        axis.semilogy(list(speedups), [row[k] for row in speedups.values()], "xos"[k], label=label)
    axis.axhline(1, color="gray", linewidth=0.8)
    axis.set_ylabel("Speed-up over the active set")
    axis.legend()
    save(figure, "reproduce_quasi_newton.png")


if __name__ == "__main__":
    main()
