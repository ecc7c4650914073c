"""Count hangs, crashes and false statuses over generated least-squares problems and programs."""

import argparse
import itertools
import sys
from collections import Counter, defaultdict
from functools import partial

from tests.generated.programs.cases import FAMILIES, family_of, make_case
from tests.generated.programs.workers import FAULTS, run_all, run_case

REQUIRED_SHARE = 0.999


def parse():
    parser = argparse.ArgumentParser("python -m tests.generated.programs", description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=3000, help="how many cases to run")
    add("--seed", type=int, default=0)
    add("--jobs", type=int, default=1, help="how many processes to use")
    add("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES), help="run only these")
    add("--largest", type=int, default=6000, help="about the most variables in a case")
    add("--smallest", type=int, help="spread the sizes from this up; by default most are tiny")
    add("--deadline", type=float, default=30, help="seconds of processor time for each call")
    add("--show", type=int, default=3, help="how many cases to list for each cause")
    add("--replay", type=int, nargs="+", metavar="INDEX", help="run these cases in this process")
    return parser.parse_args()


def replay(seed, index, largest, smallest):
    case = make_case(seed, index, largest, smallest)
    print(f"case {index}, {family_of(index)}: {case.choices}", flush=True)
    answer = case.call(**case.arguments)
    print(f"  {answer.status} ({answer.remark})")
    print(f"  objection: {case.problem.objection(answer, case.tol) or 'none'}")
    if answer.x.size <= 12:
        print(f"  x = {answer.x.ravel()}\n  a known point = {case.problem.point.ravel()}")


def list_causes(outcomes, most):
    causes = defaultdict(list)
    for outcome in outcomes:
        if outcome.kind in (*FAULTS, "unjudged") or (outcome.owed and outcome.kind == "unsolved"):
            causes[outcome.kind, outcome.detail.split(":")[0]].append(outcome)
    for (kind, cause), group in sorted(causes.items()):
        families = Counter(family_of(outcome.index) for outcome in group)
        solvers = Counter(outcome.solver for outcome in group)
        print(f"{len(group)} x {kind}: {cause}\n    {dict(families)}\n    {dict(solvers)}")
        for outcome in group[:most]:
            detail = outcome.detail.partition(":")[2].strip()[:300]
            family = family_of(outcome.index)
            print(f"    --replay {outcome.index}  {family}, {outcome.solver}: {detail}")


def summarise(outcomes):
    """Print the counts, and tell whether they are good enough."""
    kinds = Counter(outcome.kind for outcome in outcomes)
    owed = [outcome.kind == "solved" for outcome in outcomes if outcome.owed]
    share = sum(owed) / len(owed) if owed else 1.0
    slowest = sorted(outcomes, key=lambda outcome: -outcome.seconds)[:5]
    print("slowest:", ", ".join(f"case {o.index} {o.seconds:.1f} s" for o in slowest))
    print(
        f"{len(outcomes)} problems: {kinds['hang']} hangs, {kinds['crash']} crashes, "
        f"{kinds['false']} false statuses, {kinds['side effect']} side effects, "
        f"{kinds['unjudged']} not judged; {sum(o.seconds for o in outcomes):.0f} s in the library"
    )
    print(f'"auto" solves {sum(owed)} of the {len(owed)} that a peer solves ({share:.3%})')
    return share >= REQUIRED_SHARE and not any(kinds[fault] for fault in FAULTS)


def main():
    options = parse()
    if options.replay:
        for index in options.replay:
            replay(options.seed, index, options.largest, options.smallest)
        return
    wanted = (index for index in itertools.count() if family_of(index) in options.family)
    indices = list(itertools.islice(wanted, options.count))
    task = partial(run_case, options.seed, largest=options.largest, smallest=options.smallest)
    outcomes = run_all(task, indices, options.jobs, options.deadline)
    list_causes(outcomes, options.show)
    sys.exit(not summarise(outcomes))


if __name__ == "__main__":
    main()
