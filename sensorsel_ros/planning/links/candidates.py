"""The slots that one step could hold, each with the readings that it would give.

C  candidates                 w  values that one gives at most
K  targets                    e  a target's states, its sensors' drift, and the shared signals
"""

from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.filtering.owners import Owners
from sensorsel_ros.model.events import EMISSION
from sensorsel_ros.planning.problem.joint import JointProblem


class Candidates(NamedTuple):
    """Grouped by target. Each candidate reads z = A x + v, whitened so that Cov(v) = I."""

    owners: Owners  # which target each is for
    sensors: Array  # (C,), or EMISSION
    rows: Array  # A, (C, w, e)
    distances: Array  # (C,), metres; infinite for a sensor that is unlikely to reach the target

    def update_factors(self, chosen: Array, covariances: Array) -> tuple[Array, Array]:
        """Return X = A P and Y = (I + A P A')^-1 X, each (c, w, e), of c chosen candidates.

        `covariances`, (K, e, e), are the P of all targets. Y is the transposed Kalman gain, so a
        slot's reading leaves its target the covariance P - X' Y.
        """
        rows = self.rows[chosen]
        cross = rows @ covariances[self.owners.index[chosen]]
        if rows.shape[1] == 1:  # A division is faster than a solve.
            return cross, cross / (1 + (cross * rows).sum(axis=2, keepdims=True))
        innovation_covariances = identity(rows.shape[1]) + cross @ transpose(rows)
        return cross, np.linalg.solve(innovation_covariances, cross)


def candidates_at(problem: JointProblem, step: int, rows: Array, awake: Array) -> Candidates:
    """Return an exchange for each pair whose sensor polls, and an emission if any sensor listens.

    `rows`, (P, m, e), are the pairs' whitened rows in that step. `awake`, (L,), tells which of the
    listeners are on.
    """
    targets = problem.targets
    listens = problem.model.predicted_bank.network.catalogue.listens
    distances = np.where(targets.is_near, np.nan_to_num(problem.model.distances[step]), np.inf)
    if not listens.any():
        return Candidates(targets.owners, targets.sensors, rows, distances)

    is_listener = listens[targets.sensors]
    emissions = _emission_rows(targets.owners, rows, is_listener & awake[targets.sensors])
    exchanges = np.flatnonzero(~is_listener)
    padded = np.zeros((len(targets) + len(exchanges), *emissions.shape[1:]))
    padded[: len(targets)] = emissions
    padded[len(targets) :, : rows.shape[1]] = rows[exchanges]

    target_indices = np.concatenate([np.arange(len(targets)), targets.owners.index[exchanges]])
    order = np.argsort(target_indices, kind="stable")
    return Candidates(
        owners=Owners(np.bincount(target_indices)),
        sensors=np.append(np.full(len(targets), EMISSION), targets.sensors[exchanges])[order],
        rows=padded[order],
        distances=np.append(np.zeros(len(targets)), distances[exchanges])[order],
    )


def _emission_rows(owners: Owners, rows: Array, is_heard: Array) -> Array:
    """Return rows B for each target, (K, w, e), with the information of all its listeners.

    B' B is the sum of A' A over the pairs that are heard, (P,).
    """
    width, size = rows.shape[1:]
    heard = np.flatnonzero(is_heard)
    information = np.zeros((len(owners), size, size))
    np.add.at(information, owners.index[heard], transpose(rows[heard]) @ rows[heard])
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    roots = np.zeros((len(owners), max(size, width), size))
    roots[:, :size] = np.sqrt(np.maximum(eigenvalues, 0.0))[..., None] * transpose(eigenvectors)
    return roots
