"""Cross a family's problem with units, huge limits, storage, a solver and a public call."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import aslinearoperator

import sknnqp
from tests.generated.programs import least_squares, quadratic
from tests.generated.programs.draws import Draw, dense, scaled
from tests.generated.programs.judges import Answer, LeastSquares, Program

FAMILIES = {family.__name__: family for family in least_squares.FAMILIES + quadratic.FAMILIES}
MULTIPLICATIVE = ["sha", "xiao-chen", "brand-chen", "isra"]
FIRST_ORDER = ["cd", "pqn", "nmcg"]
WITH_ROWS = ["active-set", "decomposition", "interior-point"]


@dataclass
class Case:
    """``call(**arguments)`` gives the library's answer to `problem`."""

    problem: LeastSquares | Program
    call: Callable[..., Answer]
    arguments: dict
    choices: dict

    @property
    def tol(self):
        """A hundred times the solver's own default tolerance."""
        return 1e-4 if self.arguments.get("solver") in MULTIPLICATIVE else 1e-6

    @property
    def must_solve(self):
        return self.arguments.get("solver", "auto") == "auto" and "max_iter" not in self.arguments


def _answer(result):
    remark = f"{result.solver}, {result.n_iter} iterations, residual {result.kkt_residual:.1e}"
    return Answer(str(result.status), result.x, result.fun, remark=remark)


def solve_qp(**arguments):
    result = sknnqp.solve_qp(**arguments)
    answer = _answer(result)
    given = result.eq_multipliers, result.ub_multipliers
    answer.multipliers = [np.zeros(0) if values is None else values for values in given]
    return answer


def solve_nnls(**arguments):
    return _answer(sknnqp.solve_nnls(**arguments))


def nnls(A, b):
    try:
        with warnings.catch_warnings(action="error", category=LinAlgWarning):
            x, rnorm = sknnqp.nnls(A, b)
    except (RuntimeError, LinAlgWarning) as error:  # its ways to say that nothing is proved
        return Answer("stalled", np.zeros((A.shape[1], *b.shape[1:])), remark=str(error))
    return Answer("optimal", x, np.sum(np.square(rnorm)) / 2)


def estimator(A, b, sample_weight=None, fit_intercept=False, **parameters):
    from sklearn.exceptions import ConvergenceWarning

    kind = "ConstrainedLeastSquares" if "sum_to" in parameters else "NonnegativeLeastSquares"
    model = getattr(sknnqp, kind)(fit_intercept=fit_intercept, **parameters)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(A, b, sample_weight)
    x = np.r_[model.coef_.T, [model.intercept_]] if fit_intercept else model.coef_.T
    return Answer("optimal" if np.all(model.converged_) else "stalled", x)


def _solver_arguments(draw, named, problem, shape):
    """Choose "auto" for most cases, sometimes with a warm start or a low iteration limit."""
    solver = draw.choose("solver", ["auto"] if draw.chance(0.6) else named)
    arguments = {"solver": solver}
    if draw.chance(0.04):
        arguments["max_iter"] = draw.choose("max_iter", [1, 2, 5, 20])
    elif solver in FIRST_ORDER + MULTIPLICATIVE:
        is_small = shape[0] < 300 and np.prod(shape[1:]) <= 4
        arguments["max_iter"] = draw.choose("max_iter", [300 if is_small else 30])
    if not getattr(problem, "sums_to_one", False) and draw.chance(0.1):
        spread = draw.choose("warm start off by", [0, 1e-6, 1])
        arguments["x0"] = (problem.point * (1 + spread * draw.rng.normal(size=shape))).copy()
    return arguments


def _bounded_solvers(lower):
    shiftable = np.all(lower > -1e9)
    return ["active-set", *FIRST_ORDER, *(MULTIPLICATIVE[:3] if shiftable else [])]


def _write_huge_limits(draw, problem, scale):
    limit = draw.choose("huge limit", [draw.huge()]) * np.maximum(scale, 1)
    problem.lower = np.where(np.isinf(problem.lower), -limit, problem.lower)
    problem.upper = np.where(np.isinf(problem.upper), limit, problem.upper)


def _add_regression_terms(draw, p):
    """Return an estimator's weights, intercept and penalties, and restate `p` to include them."""
    (m, n), n_targets = p.A.shape, p.b.shape[1]
    weights, parameters = np.ones(m), {}
    if draw.choose("weighted", [False, True]):
        weights[1:] = draw.rng.uniform(0.1, 10, m - 1) * draw.chance(0.9, m - 1)
        parameters["sample_weight"] = weights.copy()
    curvature = np.median(np.mean(p.A**2, axis=0))
    if draw.choose("fit_intercept", [False, True]):
        parameters["fit_intercept"] = True
        p.A, p.point = np.c_[p.A, np.ones(m)], np.r_[p.point, np.zeros((1, n_targets))]
        p.lower, p.upper = np.r_[p.lower, -np.inf], np.r_[p.upper, np.inf]
    roots = np.sqrt(weights / weights.sum())[:, None]
    p.A, p.b = roots * p.A, roots * p.b
    if alpha := curvature * draw.choose("penalty", [0, 0, 1e-6, 1e-2, 1]):
        # Over x >= 0, the L1 term is the cross term of a ridge that is centred below zero.
        l1_ratio = draw.choose("l1_ratio", [0, 0.5] if draw.bounds == "nonnegative" else [0])
        parameters |= {"alpha": alpha, "l1_ratio": l1_ratio}
        root = np.sqrt(alpha * (1 - l1_ratio))
        p.A = np.r_[p.A, root * np.eye(n, p.A.shape[1])]
        p.b = np.r_[p.b, np.full((n, n_targets), -alpha * l1_ratio / root)]
    p.consult_peers()
    return parameters


def _least_squares_case(draw, p):
    m, n = draw.choose("shape", [p.A.shape])
    draw.choices["targets"] = p.b.shape[1]
    of_b = draw.units()
    of_x = np.ones(n) if p.sums_to_one else draw.units(n)
    p.A, p.b = scaled(p.A, np.full(m, of_b), 1 / of_x), p.b * of_b
    p.lower, p.upper, p.point = p.lower * of_x, p.upper * of_x, p.point * of_x[:, None]
    if draw.bounds == "huge":
        _write_huge_limits(draw, p, of_x)
    single = draw.decades <= 3 and draw.chance(0.1)
    if single:
        p.A = p.A.astype(np.float32).astype(float)
    p.consult_peers()

    A = draw.stored("A", p.A.astype(draw.choose("dtype", ["float32" if single else "float64"])))
    b = p.b[:, 0].copy() if p.b.shape[1] == 1 else p.b.copy()
    if p.sums_to_one:
        named = WITH_ROWS if p.b.shape[1] * n < 200 else ["active-set"]
        settings = _solver_arguments(draw, named, p, p.point.shape)
        return estimator, {"A": A, "b": b, "sum_to": 1, **settings}

    named = _bounded_solvers(p.lower)
    if draw.bounds == "nonnegative" and p.A.min() >= 0 and b.min() >= 0:
        named.append("isra")
    if p.b.shape[1] > 40:  # The other solvers take the targets one by one.
        named = ["active-set", "cd"]
    arguments = _solver_arguments(draw, named, p, p.point.shape)
    if "x0" in arguments and b.ndim == 1:
        arguments["x0"] = arguments["x0"][:, 0]
    if draw.bounds != "nonnegative":
        arguments["bounds"] = p.lower.copy(), p.upper.copy()
    if "x0" not in arguments and not single and draw.chance(0.1):
        # ISRA needs nonnegative data, which centring would not leave.
        if arguments["solver"] != "isra" and not sp.issparse(p.A):
            arguments |= _add_regression_terms(draw, p)
        return estimator, {"A": A, "b": b, **arguments}
    if not single and n < 300 and draw.chance(0.05):
        A, draw.choices["A"] = aslinearoperator(A), "operator"
    if arguments == {"solver": "auto"} and draw.chance(0.6):
        return nnls, {"A": A, "b": b}
    return solve_nnls, {"A": A, "b": b, **arguments}


def _add_far_variable(draw, p):
    """Append a variable that shares no row with the others, and whose optimum is huge."""
    far = draw.choose("far variable", [draw.huge()])
    p.Q = np.pad(p.Q, (0, 1))
    p.A_eq, p.A_ub = (np.pad(rows, ((0, 0), (0, 1))) for rows in (p.A_eq, p.A_ub))
    p.c, p.point, p.scale = np.r_[p.c, -1], np.r_[p.point, far], np.r_[p.scale, far]
    p.lower, p.upper = np.r_[p.lower, 0], np.r_[p.upper, np.inf]
    row = np.eye(1, len(p.c), len(p.c) - 1)
    held_by = draw.choose("held by", ["bound", "equality", "inequality"])
    if held_by == "bound":
        p.upper[-1] = far
    elif held_by == "equality":
        p.A_eq, p.b_eq = np.r_[p.A_eq, row], np.r_[p.b_eq, far]
    else:
        p.A_ub, p.b_ub = np.r_[p.A_ub, row], np.r_[p.b_ub, far]


def _change_units(draw, p):
    of_x, of_eq, of_ub = (draw.units(len(vector)) for vector in (p.c, p.b_eq, p.b_ub))
    of_value = draw.units()
    p.Q, p.c = scaled(p.Q, 1 / of_x, 1 / of_x) * of_value, p.c / of_x * of_value
    p.A_eq, p.b_eq = scaled(p.A_eq, of_eq, 1 / of_x), p.b_eq * of_eq
    p.A_ub, p.b_ub = scaled(p.A_ub, of_ub, 1 / of_x), p.b_ub * of_ub
    p.lower, p.upper, p.point, p.scale = (v * of_x for v in (p.lower, p.upper, p.point, p.scale))
    p.exact &= draw.base == 2 or draw.decades == 0


def _program_case(draw, p):
    if not sp.issparse(p.Q) and draw.chance(0.05):
        _add_far_variable(draw, p)
    _change_units(draw, p)
    if draw.bounds == "huge" and p.status != "unbounded":
        _write_huge_limits(draw, p, p.scale)
        if len(p.b_ub) and not sp.issparse(p.A_ub):
            row = dense(p.A_ub)[:1]
            p.A_ub = np.r_[p.A_ub, -row]
            p.b_ub = np.r_[p.b_ub, draw.huge() * np.maximum(np.abs(row) @ p.scale, 1)]
    draw.choices["variables, equalities, inequalities"] = len(p.c), len(p.b_eq), len(p.b_ub)

    arguments = {"Q": draw.stored("Q", p.Q), "c": p.c.copy()}
    arguments["bounds"] = p.lower.copy(), p.upper.copy()
    if len(p.b_eq):
        arguments |= {"A_eq": draw.stored("A_eq", p.A_eq), "b_eq": p.b_eq.copy()}
    if len(p.b_ub):
        arguments |= {"A_ub": draw.stored("A_ub", p.A_ub), "b_ub": p.b_ub.copy()}
    # The dense methods, when named, take seconds on the largest programs.
    named = WITH_ROWS if len(p.c) + len(p.b_ub) < 400 else ["interior-point"]
    if not len(p.b_eq) + len(p.b_ub) and len(p.c) < 1200:
        named = named + _bounded_solvers(p.lower)
    return solve_qp, arguments | _solver_arguments(draw, named, p, p.point.shape)


def family_of(index):
    return list(FAMILIES)[index % len(FAMILIES)]


def make_case(seed, index, largest=6000, smallest=None):
    """Return the case that the seed and the index name, with about `largest` variables at most."""
    draw = Draw(seed, index, largest, smallest)
    problem = FAMILIES[family_of(index)](draw)
    draw.choose_units()
    cross = _program_case if isinstance(problem, Program) else _least_squares_case
    call, arguments = cross(draw, problem)
    return Case(problem, call, arguments, {"call": call.__name__, **draw.choices})
