import numpy as np

from sknnqp import solve_qp


def solved_names(folder, solver, largest=np.inf, **limits):
    """Return the problems that end optimal; each of them must be right."""
    names = []
    for path in sorted((folder / "maros_meszaros").glob("*.npz")):
        data = dict(np.load(path))
        if len(data["c"]) > largest:
            continue
        objective, bounds = data.pop("objective"), (data.pop("lower"), data.pop("upper"))
        result = solve_qp(**data, bounds=bounds, solver=solver, **limits)
        assert np.all((bounds[0] <= result.x) & (result.x <= bounds[1])), path.stem
        assert result.status in ("optimal", "max_iter", "stalled"), path.stem
        if result.success:
            assert abs(result.fun - objective) <= 1e-6 * max(abs(objective), 1e-3), path.stem
            np.testing.assert_allclose(data["A_eq"] @ result.x, data["b_eq"], 1e-9, 1e-6)
            assert np.all(data["A_ub"] @ result.x <= data["b_ub"] + 1e-6), path.stem
            names.append(path.stem)
    return names


def test_auto_solves_them_all(data_folder):
    assert len(solved_names(data_folder, "auto")) == 35


def test_decomposition_solves_the_smaller_ones(data_folder):
    assert len(solved_names(data_folder, "decomposition", largest=300)) == 22


def test_a_solver_that_is_cut_short_claims_no_wrong_optimum(data_folder):
    for solver in ("active-set", "interior-point"):
        for max_iter in (1, 8):
            assert len(solved_names(data_folder, solver, largest=300, max_iter=max_iter)) < 22
