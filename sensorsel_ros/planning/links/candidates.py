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
    """A target's stand together. Each reads z = A x + v with Cov(v) = I, as A is whitened."""

    owners: Owners  # whose each is
    sensors: Array  # (C,), or EMISSION
    rows: Array  # A, (C, w, e)
    distances: Array  # (C,); infinite for a sensor that is unlikely to reach the target

    def reductions(self, chosen: Array, covariances: Array) -> tuple[Array, Array]:
        """Return X = A P and Y = (I + A P A')^-1 X, each (c, w, e), of some candidates.

        `covariances`, (K, e, e), are the P of all targets. A slot takes X' Y off its target's.
        """
        rows = self.rows[chosen]
        crossed = rows @ covariances[self.owners.index[chosen]]
        if rows.shape[1] == 1:
            return crossed, crossed / (1 + (crossed * rows).sum(axis=2, keepdims=True))
        innovations = identity(rows.shape[1]) + crossed @ transpose(rows)
        return crossed, np.linalg.solve(innovations, crossed)


def candidates_at(problem: JointProblem, step: int, rows: Array, awake: Array) -> Candidates:
    """Return an exchange for each pair whose sensor polls, and an emission if any sensor listens.

    `rows`, (P, m, e), are the pairs' in that step, and `awake`, (L,), has the listeners.
    """
    targets = problem.targets
    listens = problem.model.firsts.network.catalogue.listens
    distances = np.where(targets.is_near, np.nan_to_num(problem.model.distances[step]), np.inf)
    if not listens.any():
        return Candidates(targets.owners, targets.sensors, rows, distances)

    is_listener = listens[targets.sensors]
    emissions = _joined_rows(targets.owners, rows, is_listener & awake[targets.sensors])
    exchanges = np.flatnonzero(~is_listener)
    padded = np.zeros((len(targets) + len(exchanges), *emissions.shape[1:]))
    padded[: len(targets)] = emissions
    padded[len(targets) :, : rows.shape[1]] = rows[exchanges]

    whose = np.concatenate([np.arange(len(targets)), targets.owners.index[exchanges]])
    order = np.argsort(whose, kind="stable")
    return Candidates(
        owners=Owners(np.bincount(whose)),
        sensors=np.append(np.full(len(targets), EMISSION), targets.sensors[exchanges])[order],
        rows=padded[order],
        distances=np.append(np.zeros(len(targets)), distances[exchanges])[order],
    )


def _joined_rows(owners: Owners, rows: Array, is_heard: Array) -> Array:
    """Return rows B for each target, (K, w, e), that tell as much as all its listeners' do.

    B' B is the sum of A' A over the pairs that are heard, (P,).
    """
    width, size = rows.shape[1:]
    heard = np.flatnonzero(is_heard)
    information = np.zeros((len(owners), size, size))
    np.add.at(information, owners.index[heard], transpose(rows[heard]) @ rows[heard])
    values, vectors = np.linalg.eigh(information)
    joined = np.zeros((len(owners), max(size, width), size))
    joined[:, :size] = np.sqrt(np.maximum(values, 0.0))[..., None] * transpose(vectors)
    return joined
