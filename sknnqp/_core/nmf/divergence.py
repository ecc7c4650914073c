"""The beta-divergence of a fit F = own @ other.T from a matrix, and its gradient in `own`.

F is never stored. The arithmetic has the factors' precision, whatever the matrix's.
"""

from sknnqp._core.kernels.nmf.iterations import beta_kernels
from sknnqp._core.naming import Array
from sknnqp._core.nmf.matrices import Matrix
from sknnqp._core.runtime.threads import thread_count


def gradient_parts(
    matrix: Matrix, own: Array, other: Array, beta: float, floor: float
) -> tuple[Array, Array]:
    """Return the negative part (X * F^(beta - 2)) @ other, and the positive F^(beta - 1) @ other.

    Under a negative power, F is first raised to `floor`. For beta = 1 all rows share the positive
    part, which then has only one.
    """
    threads = gradient_threads(matrix, own, beta)
    return beta_kernels(own).gradient_parts(matrix.operand, own, other, beta, floor, threads)


def row_divergences(matrix: Matrix, own: Array, other: Array, beta: float) -> Array:
    """Return the true divergence of each row, which is infinite where F cannot explain X."""
    threads = _threads(matrix, own, beta)
    return beta_kernels(own).divergences(matrix.operand, own, other, beta, 0, threads)[0]


def true_and_floored(matrix: Matrix, own: Array, other: Array, beta: float, floor: float) -> Array:
    """Return the divergence, and what scikit-learn takes for it.

    There, entries of X up to `floor` count as zero, and F is raised to it.
    """
    threads = _threads(matrix, own, beta)
    return beta_kernels(own).divergences(matrix.operand, own, other, beta, floor, threads).sum(1)


def gradient_threads(matrix: Matrix, own: Array, beta: float) -> int:
    return matrix.threads(own) if beta == 2 else _threads(matrix, own, beta)


def entries_read(matrix: Matrix, beta: float) -> int:
    """Return the entries that the kernels visit in one pass."""
    return matrix.stored if beta == 1 else matrix.shape[0] * matrix.shape[1]


def _threads(matrix: Matrix, own: Array, beta: float) -> int:
    return thread_count(entries_read(matrix, beta) * (own.shape[1] + 16) / 4)
