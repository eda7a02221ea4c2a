"""What readings have said of some figures, and which of those they show to be wrong.

Most figures of most scenarios are right, and to refit a right one only adds noise. So each has a
spike-and-slab prior: it is either exactly as given, or off by as much as rough guesses are. Wrong
ones are chosen one at a time by marginal likelihood, as in Tipping and Faul (2003).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.model.corrections import Parameter

ODDS = np.log(100.0)  # against a figure being wrong, before any reading
_GROSS = 4.0  # rough deviations; beyond them a figure is a blunder, which is as rare again
SLIGHTLY = 1 / 9  # of the rough variance; all biases may be so little wrong, together


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log likelihood of p corrections c is vector . c - c' information c / 2."""

    figures: list[Parameter] = field(default_factory=list)
    information: Array = field(default_factory=lambda: np.zeros((0, 0)))  # (p, p)
    vector: Array = field(default_factory=lambda: np.zeros(0))  # (p,)

    def __add__(self, other: Evidence) -> Evidence:
        """The other's figures come last, so the order is that in which they were last seen."""
        theirs = set(other.figures)
        figures = [key for key in self.figures if key not in theirs] + other.figures
        one, two = self.over(figures), other.over(figures)
        return Evidence(figures, one.information + two.information, one.vector + two.vector)

    def __mul__(self, weight: float) -> Evidence:
        return Evidence(self.figures, weight * self.information, weight * self.vector)

    def over(self, figures: Sequence[Parameter]) -> Evidence:
        """Return what it says of some figures, if all others are as given."""
        index = {key: place for place, key in enumerate(self.figures)}
        places = [index.get(key, -1) for key in figures]
        information = np.pad(self.information, (0, 1))[np.ix_(places, places)]
        return Evidence(list(figures), information, np.append(self.vector, 0.0)[places])

    def allowing(self, variances: Array) -> tuple[Evidence, float]:
        """Let the figures be off by these prior variances (p,).

        Returns the evidence on corrections beyond that, and the gain in log likelihood.
        """
        if not len(on := np.flatnonzero(variances)):
            return self, 0.0
        deviations = np.sqrt(variances[on])
        rows = deviations[:, None] * self.information[on]
        root = np.linalg.cholesky(np.eye(len(on)) + rows[:, on] * deviations)
        both = np.column_stack([rows, deviations * self.vector[on]])
        taken = lapack.dtrtrs(root, both, lower=1)[0]
        rows, pulls = taken[:, :-1], taken[:, -1]
        rest = Evidence(self.figures, self.information - rows.T @ rows, self.vector - pulls @ rows)
        return rest, float(pulls @ pulls / 2 - np.log(np.diag(root)).sum())

    def posterior(self, variances: Array) -> tuple[Array, Array]:
        """Return the corrections' mean (p,) and covariance, under prior variances (p,)."""
        rest = self.allowing(variances)[0]
        outer = np.outer(variances, variances)
        return variances * rest.vector, np.diag(variances) - outer * rest.information


def likeliest_variances(evidence: Evidence, rough: Array) -> Array:
    """Return prior variances (p,) that are `rough` for the wrong figures, and 0 for the others."""
    is_bias = np.array([key.kind == "bias" for key in evidence.figures])
    starts = [0 * rough, *(share * rough * is_bias for share in (SLIGHTLY, 1))]
    chosen = max((_forward(evidence, rough, start) for start in starts), key=lambda one: one[0])[1]
    # Over a site's few distances, a weak tag passes for a steep path loss. So both are fitted.
    wrong = [key for key, variance in zip(evidence.figures, chosen, strict=True) if variance]
    if Parameter("scale", "rssi") in wrong:
        chosen = np.maximum(
            chosen, rough * [k == Parameter("offset", "rssi") for k in evidence.figures]
        )
    return chosen


def _forward(evidence: Evidence, rough: Array, start: Array) -> tuple[float, Array]:
    """Add the figure that gains most while any does. Returns the whole gain, and the variances."""
    evidence, total = evidence.allowing(start)
    added = np.zeros(len(rough))
    information, vector = evidence.information, evidence.vector
    is_added = np.array([key.is_added for key in evidence.figures])
    while True:
        own = np.maximum(np.diag(information), 1e-300)
        # A gross error gets the room that it needs, or sound figures would have to share it.
        shown = np.divide(vector, own, out=0 * own, where=is_added & (rough * own > 1)) ** 2
        slabs = np.where(shown > _GROSS**2 * rough, shown, rough)
        spreads = 1 + slabs * own
        gains = (slabs * vector**2 / spreads - np.log(spreads)) / 2 - ODDS * (1 + (slabs > rough))
        best = int(np.where(added > 0, -np.inf, gains).argmax())
        if added[best] or gains[best] <= 0:
            return total - ODDS * (start.any() and not added.any()), start + added
        total, added[best] = total + gains[best], slabs[best]
        column = information[best] * slabs[best] / spreads[best]
        information, vector = (
            information - np.outer(column, information[best]),
            vector - column * vector[best],
        )
