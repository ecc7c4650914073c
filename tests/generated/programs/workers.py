"""Run cases in other processes, so that a hang or a crash costs one case and is counted."""

import contextlib
import faulthandler
import multiprocessing
import os
import pickle
import signal
import tempfile
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from tests.generated.programs.cases import make_case
from tests.generated.programs.judges import LeastSquares

FAULTS = ("hang", "crash", "false", "side effect")
# The deadline is in processor time, which a busy machine does not use up. The clock on the wall
# catches a deadlock, and serves alone where there are no timers.
_WALL_PER_PROCESSOR = 20


@dataclass
class Outcome:
    """`kind` is "solved", "unsolved", "unjudged" (a peer hung or crashed) or one of FAULTS."""

    index: int
    kind: str
    detail: str = ""
    solver: str = ""
    owed: bool = False  # "auto" ran without a limit, and a peer solves the problem
    seconds: float = 0.0


def _printed():
    """Return the length of the file that a worker's output goes to."""
    return os.fstat(1).st_size


def _snapshot(arguments):
    parts = [value.tocoo() if hasattr(value, "tocoo") else value for value in arguments.values()]
    arrays = [(part.row, part.col, part.data) if hasattr(part, "row") else part for part in parts]
    return pickle.dumps([array for array in arrays if not hasattr(array, "matvec")])


def run_case(seed, index, largest, smallest=None, announce=lambda outcome: None):
    """Return the outcome. `announce` is told, at each stage, what it is if the process dies."""
    with warnings.catch_warnings(action="ignore"):
        case = make_case(seed, index, largest, smallest)
        owed = case.must_solve and case.problem.peer_solves(case.tol)
    outcome = Outcome(index, "crash", "", case.arguments.get("solver", "auto"), owed)
    announce(outcome)
    before, printed, start = _snapshot(case.arguments), _printed(), time.process_time()
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            answer = case.call(**case.arguments)
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        outcome.detail = f"{type(error).__name__} in {Path(frame.filename).name}: {error}"
        return outcome
    outcome.seconds = time.process_time() - start

    with warnings.catch_warnings(action="ignore"):
        objection = case.problem.objection(answer, case.tol)
    if objection:
        outcome.kind, outcome.detail = "false", f"{objection}: {answer.remark}"
    elif caught:
        outcome.kind, outcome.detail = "side effect", f"a warning: {caught[0].message}"
    elif _printed() != printed:
        outcome.kind, outcome.detail = "side effect", "something was printed"
    elif _snapshot(case.arguments) != before:
        outcome.kind, outcome.detail = "side effect", "an argument was changed"
    else:
        truth = getattr(case.problem, "status", "optimal")
        outcome.kind = "solved" if answer.status == truth else "unsolved"
        outcome.detail = f"{answer.status} where it is {truth}: {answer.remark}"
        if owed and outcome.kind == "unsolved" and isinstance(case.problem, LeastSquares):
            outcome.owed = not case.problem.refutes_peers(answer.x, case.tol)
    return outcome


def _serve(pipe, task, deadline):
    def set_timer():
        if hasattr(signal, "setitimer"):  # Unhandled, the signal ends even a compiled loop.
            signal.setitimer(signal.ITIMER_PROF, deadline)

    def announce(outcome):
        pipe.send((False, outcome))
        set_timer()

    faulthandler.disable()
    with tempfile.TemporaryFile() as output, threadpool_limits(1), contextlib.suppress(EOFError):
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
        while True:
            index = pipe.recv()
            set_timer()
            try:
                pipe.send((True, task(index, announce=announce)))
            except Exception:
                pipe.send((True, Outcome(index, "unjudged", traceback.format_exc(limit=-2))))


class Worker:
    """A process that is replaced when it dies."""

    def __init__(self, task, deadline):
        self.task, self.deadline, self.process = task, deadline, None

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        arguments = far_end, self.task, self.deadline
        self.process = context.Process(target=_serve, args=arguments, daemon=True)
        self.process.start()
        far_end.close()

    def stop(self):
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.pipe.close()
            self.process = None

    def run(self, index):
        if self.process is None:
            self._start()
        outcome = Outcome(index, "unjudged")
        self.pipe.send(index)
        try:
            while self.pipe.poll(_WALL_PER_PROCESSOR * self.deadline):
                is_final, outcome = self.pipe.recv()
                if is_final:
                    return outcome
            late = True
        except (EOFError, ConnectionError):
            self.process.join()
            late = -self.process.exitcode == getattr(signal, "SIGPROF", None)
        outcome.detail = "no answer in time" if late else f"died: exit code {self.process.exitcode}"
        if late and outcome.kind == "crash":
            outcome.kind = "hang"
        self.stop()
        return outcome


def run_all(task, indices, jobs, deadline):
    """Return the outcome of ``task(index, announce=...)`` for each index."""
    waiting = list(reversed(indices))

    def work(_):
        worker, outcomes = Worker(task, deadline), []
        try:
            with contextlib.suppress(IndexError):
                while True:
                    outcomes.append(worker.run(waiting.pop()))
        finally:
            worker.stop()
        return outcomes

    with ThreadPoolExecutor(jobs) as pool:
        try:
            shares = list(pool.map(work, range(jobs)))
        finally:
            waiting.clear()  # After Ctrl-C the threads must find nothing left to do.
    return sorted((outcome for share in shares for outcome in share), key=lambda o: o.index)
