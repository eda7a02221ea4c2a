"""The minimum-energy problem of one target, with greedy addition and removal of activations."""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK, least_energy
from sensorsel_ros.planning.problem.information_form import InformationForm, slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.search.sensitivity import sensitivity

MIN_USEFUL_GAIN = 1e-6
"""A sensor that removes a smaller fraction of the variance is not worth waking for any limit."""

# These trade energy for time in big schedules.
_SENSORS_PER_EXTRA = 8  # A round adds one activation, plus one for so many that its step has.
_REMOVALS_TRIED = 24  # that are scored exactly in a round


@dataclass(frozen=True, eq=False)
class EnergyProblem:
    """Spend the least energy that keeps the position's variance within a limit in every step.

    The variance is the trace of the position's covariance, in square metres.
    """

    form: InformationForm  # whose state weights pick the position
    limits: Limits
    max_variance: float
    energy: Array  # (L,), of an activation

    def variances(self, masks: Array) -> Array:
        """Return the variance after each step, (..., N), under masks (..., N, L)."""
        return self.form.traces(slots_of(masks))

    def meets_limit(self, mask: Array) -> bool:
        return bool((self.variances(mask) <= SLACK * self.max_variance).all())

    def cost(self, mask: Array) -> float:
        """Return the energy of a mask that meets the limit, and otherwise infinity."""
        return float(mask.sum(axis=0) @ self.energy) if self.meets_limit(mask) else np.inf

    def best(self, masks: Array) -> Array:
        """Return the best of some masks (B, N, L), as `least_energy` ranks them."""
        return least_energy(
            masks,
            variances=self.variances(masks)[:, None],
            max_variances=np.array([self.max_variance]),
            weights=np.ones(1),
            energy=self.energy,
        )

    def restricted(self, sensors: Array, form: InformationForm) -> "EnergyProblem":
        """Return the problem over some sensors, given their form."""
        limits = self.limits.restricted(sensors)
        return EnergyProblem(form, limits, self.max_variance, self.energy[sensors])

    def filled(self, mask: Array, deadline: Deadline) -> Array:
        """Add activations to a mask (N, L) until each step in turn meets the limit, if it can.

        Those come first, in that step or an earlier one, that remove most of its excess variance
        per unit of energy. After the deadline, each round about doubles the step's count.
        """
        variances = self.variances(mask)
        mask = mask.copy()
        for step in range(self.form.steps):
            end = step + 1
            while (excess := variances[step] - SLACK * self.max_variance) > 0:
                gains = sensitivity(self.form.until(end), slots_of(mask[:end])).gains()
                is_useful = self.limits.can_add(mask)[:end] & (
                    gains > MIN_USEFUL_GAIN * variances[step]
                )
                if not is_useful.any():
                    break
                # A gain counts up to the excess, so the cheapest that suffices wins. The second
                # term only breaks ties.
                benefits = np.minimum(gains, excess) + 1e-9 * gains
                merits = np.where(is_useful, benefits / self.energy, 0.0)

                awake = int(mask[step].sum())
                extras = awake if deadline.passed else awake // _SENSORS_PER_EXTRA
                order = np.argsort(-merits, axis=None, kind="stable")
                mask.flat[order[0]] = True
                for activation in order[1 : min(1 + extras, is_useful.sum())]:
                    mask.flat[activation] |= self.limits.can_add(mask).flat[activation]
                variances = self.variances(mask)
        return mask

    def pruned(self, mask: Array, deadline: Deadline) -> Array:
        """Remove activations one by one while no step goes over the limit, or further over it.

        The most expensive goes first, and among equals the one that leaves the least variance.
        """
        allowed = SLACK * np.maximum(self.variances(mask), self.max_variance)
        for _ in deadline.rounds(int(mask.sum())):
            steps, sensors = self._removals_to_try(mask)
            trials = np.repeat(mask[None], len(steps), axis=0)
            trials[np.arange(len(steps)), steps, sensors] = False
            variances = self.variances(trials)
            valid = np.flatnonzero((variances <= allowed).all(axis=1) & self.limits.admits(trials))
            if not len(valid):
                break
            order = np.lexsort((variances[valid].sum(axis=1), -self.energy[sensors[valid]]))
            mask = trials[valid[order[0]]]
        return mask

    def _removals_to_try(self, mask: Array) -> tuple[Array, Array]:
        """Return the steps and sensors of the activations that do least for their energy."""
        steps, sensors = np.nonzero(mask)
        if len(steps) <= _REMOVALS_TRIED:
            return steps, sensors
        members = slots_of(mask)
        member_rows = self.form.rows[np.arange(self.form.steps)[:, None], members]
        cost_changes = sensitivity(self.form, members).changes([(member_rows, -1.0)])
        losses = cost_changes[members < self.form.empty_slot]
        least_useful = np.argsort(losses / self.energy[sensors])[:_REMOVALS_TRIED]
        return steps[least_useful], sensors[least_useful]
