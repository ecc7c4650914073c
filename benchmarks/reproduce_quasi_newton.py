"""Kim, Sra and Dhillon's Tables 3 to 5: projected quasi-Newton against the active-set method.

Name problems on the command line to run only those.
"""

import sys
from functools import partial
from math import isnan, nan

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
# The paper's seconds for fnnls, over those for its own method.
CLAIMED = {
    "P1-1": 49.36 / 86.84,
    "P1-2": 144.9 / 164.83,
    "P1-3": 424.54 / 202.03,
    "P1-4": 2097.8 / 229.59,
    "P1-5": 3075.9 / 294.02,
    "P2-1": 66790 / 96.37,
    "P2-2": 56148 / 154.71,
    "P2-3": 43840 / 159.03,
    "P2-4": 11695 / 224.18,
    "P2-5": 12332 / 230.73,
    "P2-6": 11525 / 282.02,
    "P3": 42600 / 39300,
    "P4": 7270 / 204,
}
SOLVERS = {
    "active set": {"solver": "active-set"},
    "PQN, full BFGS": {
        "solver": "pqn",
        "options": {"memory": None, "line_search": "limited-minimization"},
    },
    "PQN, limited memory": {"solver": "pqn"},
}


def measure(problem, solver):
    # This run would take far longer than all the others together.
    limit = 1000 if (problem, solver) == ("P3", "PQN, full BFGS") else None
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
        speedups[name] = [CLAIMED[name]] + [
            exact["seconds"] / run["seconds"] if run["status"] == "optimal" else nan
            for run in others
        ]
        cells = ["" if isnan(ratio) else f"{ratio:.3g}x" for ratio in speedups[name]]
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
