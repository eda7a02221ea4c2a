"""Greedy adding until the limit holds at every step, and greedy dropping while it still does."""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.evaluation import SLACK, least_energy
from sensorsel_ros.planning.problem.information_form import InformationForm, slots_of
from sensorsel_ros.planning.problem.limits import Limits
from sensorsel_ros.planning.problem.options import Deadline
from sensorsel_ros.planning.search.sensitivity import sensitivity

USELESS = 1e-6  # of the variance; a sensor that removes less is not worth waking for any limit
_ONE_BY_ONE = 8  # sensors in a step; beyond, they come and go in batches of an eighth
_TRIED = 24  # removals that are scored exactly in a round


@dataclass(frozen=True, eq=False)
class EnergyProblem:
    """Spend the least energy that keeps the trace of one target's form within a limit."""

    form: InformationForm
    limits: Limits
    most_variance: float
    energy: Array  # (L,), of an activation

    def variances(self, masks: Array) -> Array:
        return self.form.traces(slots_of(masks))

    def holds(self, mask: Array) -> bool:
        return bool((self.variances(mask) <= SLACK * self.most_variance).all())

    def spent(self, mask: Array) -> float:
        """Return the energy of a mask that holds the limit, and otherwise infinity."""
        return float(mask.sum(axis=0) @ self.energy) if self.holds(mask) else np.inf

    def best(self, masks: Array) -> Array:
        most = np.array([self.most_variance])
        return least_energy(masks, self.variances(masks)[:, None], most, np.ones(1), self.energy)

    def restricted(self, sensors: Array, form: InformationForm) -> "EnergyProblem":
        """Return the problem over some sensors, given their form."""
        limits = self.limits.restricted(sensors)
        return EnergyProblem(form, limits, self.most_variance, self.energy[sensors])

    def filled(self, mask: Array, deadline: Deadline) -> Array:
        """Mend each step in turn by what removes most of its excess for its energy."""
        mask, traces = mask.copy(), self.variances(mask)
        for step in range(self.form.steps):
            while (excess := traces[step] - SLACK * self.most_variance) > 0:
                end = step + 1
                gains = sensitivity(self.form.until(end), slots_of(mask[:end])).gains()
                able = self.limits.can_add(mask)[:end] & (gains > USELESS * traces[step])
                if not able.any():
                    break
                # Among those that suffice, the cheapest; and among equals, the best.
                worth = np.where(
                    able, (np.minimum(gains, excess) + 1e-9 * gains) / self.energy, 0.0
                )
                count = int(mask[step].sum())
                batch = count if deadline.passed else count // _ONE_BY_ONE
                order = np.argsort(-worth, axis=None, kind="stable")[: min(1 + batch, able.sum())]
                for number, place in enumerate(order):
                    mask.flat[place] |= not number or self.limits.can_add(mask).flat[place]
                traces = self.variances(mask)
        return mask

    def pruned(self, mask: Array, deadline: Deadline) -> Array:
        """Take out activations while no step goes over the limit, or further over it."""
        allowed = SLACK * np.maximum(self.variances(mask), self.most_variance)
        for _ in deadline.rounds(int(mask.sum())):
            steps, sensors = np.nonzero(mask)
            if len(steps) > _TRIED:
                members = slots_of(mask)
                own = self.form.rows[np.arange(self.form.steps)[:, None], members]
                changes = sensitivity(self.form, members).changes([(own, -1.0)])
                losses = changes[members < self.form.nobody]
                least = np.argsort(losses / self.energy[sensors])[:_TRIED]
                steps, sensors = steps[least], sensors[least]
            trials = np.repeat(mask[None], len(steps), axis=0)
            trials[np.arange(len(steps)), steps, sensors] = False
            traces = self.variances(trials)
            able = np.flatnonzero((traces <= allowed).all(axis=1) & self.limits.admits(trials))
            if not len(able):
                break
            order = np.lexsort((traces[able].sum(axis=1), -self.energy[sensors[able]]))
            mask = trials[able[order[0]]]
        return mask
