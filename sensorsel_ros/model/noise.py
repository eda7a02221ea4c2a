"""Noise that sensors share, kept as R = blockdiag(own) + G G'.

G holds the loadings of a few shared signals. Given those signals the sensors are independent, so no
other module needs a matrix over all sensors.
"""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import (
    Array,
    block_diagonal,
    covariance_fault,
    is_definite,
    psd_root,
    symmetric,
    transpose,
    whitener,
)
from sensorsel_ros.model.sensor import topic_token

MAX_JOINT_ROWS = 2000
"""The most values that a `joint_noise` may cover. Splitting it takes time cubic in their number."""


@dataclass(frozen=True, eq=False)
class Source:
    """An interference source. It adds beta v to each sensor that it reaches.

    v is the source's random signal, and beta is its attenuation by distance; see `loadings`.
    """

    id: str
    position: Array  # (3,)
    power: float
    scale: float
    decay: float
    root: Array  # (m, rank), a root of Cov(v)
    sensors: Array  # the indices of those that it reaches

    @property
    def pose_topic(self) -> str:
        return f"interference/{topic_token(self.id)}/pose"

    def loadings(self, positions: Array, width: int) -> Array:
        """Return its columns of G, (L, width, rank), with beta = power / (1 + scale d^decay)."""
        distances = np.linalg.norm(positions[self.sensors] - self.position, axis=1)
        beta = self.power / (1 + self.scale * distances**self.decay)
        loadings = np.zeros((len(positions), width, self.root.shape[1]))
        loadings[self.sensors, : len(self.root)] = beta[:, None, None] * self.root
        return loadings


def split_noise(own_noise: Array, joint: Array, used: Array) -> tuple[Array, Array]:
    """Write blockdiag(own_noise) + joint as blockdiag(blocks) + G G'.

    `own_noise` is (L, m, m), padded with ones where `used`, (L, m), is false; `joint` covers the
    used values. Returns the blocks (L, m, m) and G (L, m, r). Raises ValueError if the total is not
    a covariance.

    A low-rank `joint` is factored as it stands. Otherwise the blocks are the largest multiple of
    the total's diagonal blocks that leaves the rest positive semidefinite (after Liu et al.,
    arXiv 1508.03690).
    """
    count, width = used.shape
    rows = np.flatnonzero(used)
    total = block_diagonal(own_noise)[np.ix_(rows, rows)] + joint
    if fault := covariance_fault(total, definite=True):
        raise ValueError(fault)
    blocks = own_noise
    root = _low_rank_root(joint, tolerance=1e-10 * np.diag(total).min())
    if root is None or np.linalg.eigvalsh(own_noise).min() <= 0:
        blocks, root = _split_full_rank(total, used)
    loadings = np.zeros((count * width, root.shape[1]))
    loadings[rows] = root
    return blocks, loadings.reshape(count, width, root.shape[1])


def _split_full_rank(total: Array, used: Array) -> tuple[Array, Array]:
    """Return the blocks (L, m, m), and G over the used values, of any positive definite total.

    Let D = C C' be its diagonal blocks. The whitened total C^-1 total C^-1' has the eigenvectors V
    and the eigenvalues E, of which e is the smallest. Then

        total = e D + G G',    G = C V sqrt(E - e).
    """
    count, width = used.shape
    rows = np.flatnonzero(used)
    padded = np.eye(count * width)
    padded[np.ix_(rows, rows)] = total
    blocks = padded.reshape(count, width, count, width)[range(count), :, range(count)]
    whiteners = whitener(blocks)
    whitened = _block_product(whiteners, _block_product(whiteners, padded).T)
    values, vectors = np.linalg.eigh(whitened[np.ix_(rows, rows)])

    smallest = values[0]
    is_kept = values - smallest > 1e-12  # Less is rounding error.
    root = np.zeros((count * width, int(is_kept.sum())))
    root[rows] = vectors[:, is_kept] * np.sqrt(values[is_kept] - smallest)
    root = _block_product(np.linalg.cholesky(blocks), root)[rows]
    is_used = used[..., None] & transpose(used[..., None])
    return symmetric(np.where(is_used, smallest * blocks, blocks)), root


def _low_rank_root(matrix: Array, tolerance: float) -> Array | None:
    """Return G with fewer columns than rows and G G' = matrix within a tolerance, or None."""
    # Two Cholesky tests rule out full rank and negative eigenvalues. Each takes a tenth of the time
    # of the eigenvectors.
    if is_definite(matrix, 1e-9) or not is_definite(matrix, -1e-6):
        return None
    root = psd_root(matrix)
    if root.shape[1] < len(matrix) and np.abs(root @ root.T - matrix).max() <= tolerance:
        return root
    return None


def _block_product(blocks: Array, matrix: Array) -> Array:
    """Return blockdiag(blocks) times a matrix."""
    count, width = blocks.shape[:2]
    return (blocks @ matrix.reshape(count, width, matrix.shape[1])).reshape(matrix.shape)
