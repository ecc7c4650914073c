"""The benchmarks' own logic: who counts as a peer, and what reaches the docs."""

import importlib
import shutil
from functools import partial

import numpy as np
import pytest

from benchmarks import contest, nnls, publish
from benchmarks.__main__ import GROUPS
from benchmarks.qp_peers import Program
from benchmarks.reproductions.__main__ import PAPERS


def finish(monkeypatch, *runs):
    """Each run is a time and a loss; ours comes first."""
    monkeypatch.setattr(contest, "race", lambda calls, repeats: runs)
    peers = dict.fromkeys(["first", "second"])
    return contest.run("kind", contest.Contest((1, 1), "label", None, peers, float), 1)


def test_the_rival_is_the_fastest_peer_with_as_good_an_answer(monkeypatch):
    assert finish(monkeypatch, (1, 5.0), (2, 5.0), (4, 5.0)).speedup == 2
    assert finish(monkeypatch, (1, 5.0), (2, 5.1), (4, 5.0)).speedup == 4
    assert finish(monkeypatch, (1, 5.0), (2, None), (4, 5.1)).speedup == 2


@pytest.mark.parametrize("answer", [5.1, None, float("nan")])
def test_a_wrong_answer_of_ours_is_reported(monkeypatch, answer):
    wrong = finish(monkeypatch, (1, answer), (2, 5.0), (4, 5.0))
    assert contest.summary("map", "peer", [wrong]).cells["Worst"].endswith("a worse answer on 1")


def test_every_group_imports_and_has_its_place_in_the_docs():
    for group in GROUPS:
        assert importlib.import_module(f"benchmarks.{group}").WORKLOADS
        assert f"<!-- {group} -->" in publish.BENCHMARKS.read_text()
    for paper in PAPERS:
        assert callable(importlib.import_module(f"benchmarks.reproductions.{paper}").run)
        assert f"<!-- {paper} -->" in publish.REPRODUCTIONS.read_text()


def test_a_partial_run_replaces_its_own_rows_in_the_docs_and_the_readme(tmp_path, monkeypatch):
    for page in "BENCHMARKS", "README":
        shutil.copy(getattr(publish, page), tmp_path / page)
        monkeypatch.setattr(publish, page, tmp_path / page)

    def row(label, typical):
        return {"Problems": label, "Peer": "SciPy", "Typical": typical, "Worst": ""}

    publish.publish("maps", [row("a", "1x"), row("b", "2x")], whole=True)
    publish.publish("maps", [row("a", "3x")], whole=False)
    for page in publish.BENCHMARKS, publish.README:
        assert publish.read_table(page, "maps") == [row("a", "3x"), row("b", "2x")]


def test_a_peer_gets_no_longer_than_the_fastest_one_before_it(monkeypatch):
    times, limits = {"slow": 5.0, "quick": 1.0, "middling": 2.0}, []

    def peer(name, A, b, goal, seconds):
        limits.append(seconds)
        return name

    monkeypatch.setattr(nnls, "PEERS", {name: partial(peer, name) for name in times})
    monkeypatch.setattr(nnls, "timed", lambda name: (times[name], None))
    assert nnls.fastest_peer(None, None, 0, list(times))[0] == "quick"
    assert limits == [nnls.PATIENCE, 5, 1]


def test_the_rounding_of_a_huge_row_is_no_violation():
    program = Program(None, np.zeros(2), np.full((1, 2), 1e12), np.array([1e12 + 2**-13]))
    assert program.violation(np.full(2, 0.5)) <= 0
    assert program.violation(np.array([0.5, 0.5 + 1e-12])) > 0.1
