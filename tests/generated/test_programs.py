"""A slice of the generated problems, and evidence that their judges and workers can fail."""

import os
import signal
from collections import Counter
from functools import partial

import numpy as np
import pytest

from tests.generated.programs import least_squares, peers, quadratic
from tests.generated.programs.cases import FAMILIES
from tests.generated.programs.draws import Draw
from tests.generated.programs.judges import Answer
from tests.generated.programs.workers import Outcome, run_all, run_case


def problems(family, count):
    return [family(Draw(0, index, largest=12)) for index in range(count)]


def test_every_call_ends_with_a_true_status():
    task = partial(run_case, 0, largest=70)
    outcomes = run_all(task, range(25 * len(FAMILIES)), jobs=1, deadline=60)
    assert [o for o in outcomes if o.kind != "solved" and (o.owed or o.kind != "unsolved")] == []
    assert sum(outcome.owed for outcome in outcomes) > len(outcomes) / 3


# The arguments of `run_case` for cases that were once answered falsely, or not at all.
FOUND = {
    "drift in a singular band": (31, 4162, 30),
    "drift with fixed variables": (32, 189, 30),
    "drift along an equality": (33, 3872, 30),
    "drift beside a far variable": (33, 3675, 30),
    "drift along a ray": (31, 256, 30),
    "a ray whose rounding meets a row": (33, 169, 30),
    "a ray whose rounding meets a bound": (1221, 1126, 6000),
    "an empty row beside a huge limit": (51, 14378, 16),
    "a tiny gap between parallel rows that is dear": (54, 10895, 12),
    "drift in a linear program": (61, 30760, 10),
    "a point far along a shallow ray": (62, 10174, 10),
    "huge costs that cancel beside a gain": (64, 86179, 14),
    "decomposition zigzags along a ray": (71, 8318, 6000),
    "a ray that only the far point shows": (71, 1909, 6000),
    "decomposition at a set point": (72, 6988, 6000),
    "decomposition crawls towards a shallow ray": (81, 3649, 6000),
    "scales that drift along a chain of rows": (76, 2203, 6000),
    "huge multipliers of redundant rows beside a gain": (100, 309, 200, 30),
    "a ray beside an equality of 1e30": (101, 9739, 200, 30),
    "drift whose costs cancel, beside a row of one entry": (123, 484, 200, 30),
    "more free variables than the working set holds": (123, 19913, 200, 30),
    "subproblems that cycle far along a ray": (122, 2083, 6000),
    "hundreds of rows stall the steepest direction": (135, 93948, 80, 13),
    "a heavy row, and an x ten thousand times too large": (136, 57689, 80, 13),
    "a heavy row, and an x two thousand times too large": (136, 84253, 80, 13),
    "a dear gap within the inherited rounding": (136, 12200, 80, 13),
    "a dear gap beside a far variable": (136, 90993, 80, 13),
    "a mixture of 612 powers, too many for the second test": (139, 21819, 6000),
    "a peaked mixture of many columns": (140, 4245, 1500, 500),
    "an empty row beside a large limit": (151, 67912, 6000),
    "a slope lost beside the multipliers of opposite rows": (151, 34616, 6000),
    "a mixture with a column of zeros, for a target of zeros": (151, 44729, 6000),
    "a contradiction that is lost far along a ray": (162, 27660, 80, 13),
}


@pytest.mark.parametrize("name", FOUND)
def test_cases_that_the_generator_has_found(name):
    assert run_case(*FOUND[name]).kind == "solved"


# Likewise, where double precision or the case's limit may not let a solver reach the optimum.
REFUSED = {
    "a real slope within the inherited rounding": (7001, 20, 6000),
    "a huge x that fits worse than a damped one": (71, 16098, 6000),
    "a huge x that fits worse than a merely large one": (133, 32657, 6000),
    "a first feasible point far along parallel rows": (137, 8691, 300, 80),
    "drift to a huge limit, beside a far variable's cost": (138, 21562, 80, 13),
    "a refinement that overflows, and five iterations": (152, 7010, 80, 13),
    "a heavy row that an intercept spreads, and two iterations": (83, 4097, 12),
}


@pytest.mark.parametrize("name", REFUSED)
def test_cases_that_once_got_a_false_status(name):
    assert run_case(*REFUSED[name]).kind in ("solved", "unsolved")


def test_exact_arithmetic_agrees_with_the_peers():
    programs = [p for p in problems(quadratic.tiny, 150) if p.scale.max() < 1e6]
    assert min(Counter(p.status for p in programs).values()) >= 10
    assert np.mean([p.peer_solves(1e-6) for p in programs]) > 0.95


@pytest.mark.parametrize("family", [quadratic.infeasible, quadratic.unbounded, quadratic.linear])
def test_planted_statuses_agree_with_highs(family):
    linear = [p for p in problems(family, 60) if not p.Q.any() and p.exact]
    assert linear
    assert [peers.by_highs(p)[0] for p in linear] == [p.status for p in linear]


def test_judge_of_programs_refuses_spoilt_answers():
    for p in problems(quadratic.definite, 40):
        assert not p.objection(Answer("optimal", p.point), 1e-6)
        assert p.objection(Answer("infeasible", p.point), 1e-6)
        assert p.objection(Answer("optimal", p.point, fun=1e6), 1e-6)
        moved = np.clip(p.point + 0.1, p.lower, p.upper)
        assert np.all(moved == p.point) or p.objection(Answer("optimal", moved), 1e-6)


def test_judge_of_fits_sees_light_rows_behind_a_heavy_one():
    A, b = np.array([[1e8, 1e8], [1, 0], [0, 1], [1, -1]]), np.array([[1e8], [0.3], [0.7], [-0.4]])
    p = least_squares.LeastSquares(A, b, np.zeros(2), np.full(2, np.inf), np.zeros((2, 1)))
    p.consult_peers()
    assert not p.objection(Answer("optimal", np.array([0.3, 0.7])), 1e-6)
    assert "fits better" in p.objection(Answer("optimal", np.array([0.301, 0.699])), 1e-6)


def misbehave(index, announce):
    announce(Outcome(index, "crash"))
    if index == 0:
        os._exit(1)
    while index == 1:
        pass
    return Outcome(index, "solved")


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="the hang would last 20 deadlines")
def test_workers_survive_a_crash_and_a_hang():
    outcomes = run_all(misbehave, range(3), jobs=1, deadline=1)
    assert [outcome.kind for outcome in outcomes] == ["crash", "hang", "solved"]
