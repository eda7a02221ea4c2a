"""The array type and the small matrix helpers that every layer uses."""

from functools import lru_cache
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy.linalg import lapack

Array = npt.NDArray[Any]

LARGEST = 1e18
"""No input may be larger than this, so that its square and products stay finite."""

NEGLIGIBLE = 1e-60
"""A smaller variance counts as 0, so that quotients by it stay finite."""

MAD = 1.4826
"""The factor from a Gaussian's median absolute deviation to its standard deviation."""

_COFACTOR_SIGNS = np.array([[1.0, -1], [-1, 1]])

CHI2_95 = {1: 3.841, 2: 5.991, 3: 7.815}
"""The squared Mahalanobis distance that holds 95% of a Gaussian, by its dimensions."""


@lru_cache(maxsize=64)
def identity(size: int) -> Array:
    """Return a cached, read-only I. For small matrices, building it costs more than using it."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def transpose(matrices: Array) -> Array:
    """Transpose the last two axes."""
    return matrices.swapaxes(-1, -2)


def lengths(offsets: Array) -> Array:
    """Return the lengths (...) of vectors (..., 3). NumPy sums over so short an axis slowly."""
    squares = offsets * offsets
    return np.sqrt(squares[..., 0] + squares[..., 1] + squares[..., 2])


def symmetric(matrices: Array) -> Array:
    """Remove the asymmetry that rounding leaves."""
    return 0.5 * (matrices + transpose(matrices))


def subtract_mean(values: Array, is_chosen: Array, axis: int) -> Array:
    """Subtract the chosen values' mean along an axis from each of them. `is_chosen` broadcasts."""
    counts = np.maximum(np.broadcast_to(is_chosen, values.shape).sum(axis, keepdims=True), 1)
    means = values.sum(axis, keepdims=True, where=is_chosen) / counts
    return np.where(is_chosen, values - means, values)


def psd_root(matrices: Array) -> Array:
    """Return G, (..., n, r), with G G' = matrix, dropping eigenvalues that are rounding error.

    r is the highest rank among the matrices. They are scaled to a unit diagonal first, so that the
    threshold does not depend on units.
    """
    scale = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)))[..., None]
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrices / (scale * transpose(scale)))
    size = values.shape[-1]
    is_kept = values > 1e-13 * size
    rank = int(is_kept.sum(axis=-1).max())
    roots = scale * vectors * np.sqrt(values * is_kept)[..., None, :]
    return roots[..., size - rank :]  # The eigenvalues rise, so the first columns are 0.


def whitener(covariances: Array) -> Array:
    """Return W, (..., m, m), with W R W' = I for each positive definite R."""
    diagonal = covariances.diagonal(0, -2, -1)
    if np.count_nonzero(covariances) == diagonal.size:
        return identity(covariances.shape[-1]) / np.sqrt(diagonal)[..., None]
    return np.linalg.inv(np.linalg.cholesky(covariances))


def whiten(covariances: Array, rows: Array, out: Array) -> None:
    """Write W times rows (..., m, d) into `out`, with W as `whitener` gives it."""
    diagonal = covariances.diagonal(0, -2, -1)
    if np.count_nonzero(covariances) == diagonal.size:
        np.multiply(1 / np.sqrt(diagonal)[..., None], rows, out=out)
    else:
        np.matmul(whitener(covariances), rows, out=out)


def inverse_and_determinant(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and determinants of symmetric matrices (..., n, n).

    For 2 x 2 ones, Cramer's rule is several times as fast as LAPACK.
    """
    if matrices.shape[-1] != 2:
        return np.linalg.inv(matrices), np.linalg.det(matrices)
    determinants = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    adjugates = matrices[..., ::-1, ::-1] * _COFACTOR_SIGNS
    return adjugates / determinants[..., None, None], determinants


def block_diagonal(blocks: Array) -> Array:
    """Lay (k, m, m) blocks along the diagonal of one (k m, k m) matrix."""
    count, size = blocks.shape[:2]
    matrix = np.zeros((count, size, count, size))
    matrix[np.arange(count), :, np.arange(count)] = blocks
    return matrix.reshape(count * size, count * size)


def covariance_fault(matrix: Array, *, definite: bool) -> str | None:
    """Say why a square matrix is not a covariance, or return None if it is one.

    A `definite` one must be safe to invert. A semidefinite one may have eigenvalues slightly below
    0, as rounded input leaves them. Both tolerances are on the correlation matrix.
    """
    fault = symmetry_fault(matrix)
    if fault:
        return fault
    diagonal = np.diag(matrix)
    if (diagonal < 0).any():
        return "has a negative variance"
    if definite and (diagonal < 1 / LARGEST).any():
        return "has a variance of zero"
    if not is_definite(matrix, 1e-12 if definite else -1e-6):
        return "is not positive definite" if definite else "is not positive semidefinite"
    return None


def is_definite(matrix: Array, min_eigenvalue: float) -> bool:
    """Tell whether all eigenvalues exceed a bound, once positive variances are scaled to 1.

    They do if the matrix less that multiple of I has a Cholesky factor.
    """
    diagonal = matrix.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    shifted = symmetric(matrix) / scale / scale[:, None]
    shifted.flat[:: len(matrix) + 1] -= min_eigenvalue
    if not len(matrix):
        return True
    _, failed = lapack.dpotrf(shifted, clean=0)
    return not failed


def symmetry_fault(matrix: Array) -> str | None:
    """Say why a square matrix is not finite and symmetric, or return None."""
    if not (np.abs(matrix) <= LARGEST).all():
        return f"holds NaN, infinity or a value beyond {LARGEST:g}"
    scale = np.sqrt(np.abs(np.diag(matrix)))
    tolerance = 1e-6 * (np.outer(scale, scale) + np.abs(matrix))  # allows for rounded input
    if (np.abs(matrix - matrix.T) > tolerance).any():
        return "is not symmetric"
    return None
