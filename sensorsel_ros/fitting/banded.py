"""The Cholesky factor of a block-tridiagonal matrix, and the blocks of its inverse.

The matrix has T blocks of size b along its diagonal, one for each step of a path. Only neighbouring
steps are coupled, so everything here takes time and memory in proportion to T.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_array

from sensorsel_ros.common.arrays import Array, transpose


class BandedCholesky:
    """The factor L of N = L L'. Raises LinAlgError unless the matrix N is positive definite."""

    def __init__(self, matrix: csr_array, block_size: int) -> None:
        entries = matrix.tocoo()
        is_lower = entries.row >= entries.col
        columns = entries.col[is_lower]
        diagonals = entries.row[is_lower] - columns
        band = np.zeros((diagonals.max() + 1, matrix.shape[0]), order="F")
        band[diagonals, columns] = entries.data[is_lower]
        self._band = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        self._block_size = block_size

    @property
    def log_determinant(self) -> float:
        """The log determinant of N."""
        return 2 * float(np.log(self._band[0]).sum())

    def solve(self, vectors: Array) -> Array:
        """Return N^-1 times a vector (T b,), or times each of some columns (T b, c)."""
        if not vectors.size:
            return vectors
        return cho_solve_banded((self._band, True), vectors, check_finite=False)

    def inverse_blocks(self) -> Array:
        """Return each step's blocks S[t, t] and S[t, t+1] of the inverse, side by side: (T, b, 2b).

        This is the recursion of Takahashi, Fagan and Chin (1973), from the last step backwards:

            G = L[t+1, t] L[t, t]^-1
            S[t, t+1] = -G' S[t+1, t+1]
            S[t, t] = L[t, t]^-T L[t, t]^-1 + G' S[t+1, t+1] G
        """
        size = self._block_size
        columns = self._block_columns()
        inverse_roots = np.linalg.inv(columns[:, :size])
        gains = columns[:, size:] @ inverse_roots  # G
        diagonal = transpose(inverse_roots) @ inverse_roots
        next_block = np.zeros((size, size))
        for block, gain in zip(diagonal[::-1], gains[::-1], strict=True):
            block += gain.T.dot(next_block).dot(gain)
            next_block = block

        blocks = np.zeros((len(diagonal), size, 2 * size))
        blocks[:, :, :size] = diagonal
        blocks[:-1, :, size:] = -transpose(gains[:-1]) @ diagonal[1:]
        return blocks

    def pivot_blocks(self) -> Array:
        """Return L[t, t] L[t, t]', (T, b, b): each step's block after eliminating earlier steps."""
        roots = self._block_columns()[:, : self._block_size]
        return roots @ transpose(roots)

    def _block_columns(self) -> Array:
        """Return L[t, t] on top of L[t+1, t] for each step, (T, 2b, b)."""
        size = self._block_size
        columns = np.zeros((self._band.shape[1] // size, 2 * size, size))
        for column in range(size):
            diagonals = self._band[: 2 * size - column, column::size]
            columns[:, column : column + len(diagonals), column] = diagonals.T
        return columns


def covariances_between(blocks: Array, first: Array, second: Array) -> Array:
    """Look up entries of the inverse in `inverse_blocks`, for unknowns at most a step apart."""
    size = blocks.shape[1]
    earlier = np.minimum(first, second)
    later = np.maximum(first, second)
    # Entry (i, j) stands at 2 b i + (j - the first index of i's step).
    return blocks.ravel().take(2 * size * earlier + later - earlier // size * size)
