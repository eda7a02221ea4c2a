"""A plan of links, which a planning method fills slot by slot and step by step.

A slot is one turn on the radio channel. It holds a link, in which one sensor ranges to one target,
or an emission: the target broadcasts, and all listeners (passive receivers) that are awake hear it.
An emission's sensor is EMISSION, which is -1, and so indexes an entry appended after the sensors.

N  steps      K  targets    P  pairs of a target and a sensor that may see it
L  sensors    C  candidates for a slot in the present step
m  values of a reading
n  states of a target; d with its sensors' slow errors (drift), and e with the noise that sensors
   share in a step
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensorsel_ros.common.arrays import Array, identity, transpose
from sensorsel_ros.model.events import EMISSION, Slot, Slots
from sensorsel_ros.planning.links.candidates import Candidates, candidates_at
from sensorsel_ros.planning.links.lasting_value import lasting_weights, weights_over
from sensorsel_ros.planning.links.waking import Waking
from sensorsel_ros.planning.minimum_energy.greedy import MIN_USEFUL_GAIN
from sensorsel_ros.planning.problem.joint import JointProblem, whitened_rows


@dataclass(frozen=True, eq=False)
class LinkPlan:
    """A finished schedule, and what it is expected to achieve."""

    mask: Array  # (N, L), the sensors that are awake
    slots: tuple[Slots, ...]  # of each step
    pairs: Array  # (N, P), which pairs are measured
    covariances: Array  # (N, K, n, n), after each step

    def traces(self, state_weights: Array) -> Array:
        """Return each target's weighted trace after each step, (K, N)."""
        return np.einsum("nkii,i->kn", self.covariances, state_weights)


class LinkSchedule:
    """Enforces all limits, and keeps each target's covariance given its slots so far."""

    # Of the present step:
    step: int
    candidates: Candidates
    waking: Waking
    served: Array  # (K,), each target's slots in it

    def __init__(self, problem: JointProblem, awake: Array, *, in_loop: bool) -> None:
        """`awake`, (N, L), is a feasible mask of the listeners and of what constraints demand.

        In the running loop, a gain counts until later readings replace it; see lasting_value.py.
        Otherwise it counts within the horizon.
        """
        assert problem.channel is not None
        self.problem = problem
        self.channel = problem.channel
        self.planned = np.zeros(len(problem.targets), dtype=int)  # slots, in all steps so far
        self.waited = problem.channel.waited.copy()  # steps since each target's last slot

        targets = problem.targets
        tracks = problem.model.predicted_bank  # as predicted for the first step
        drift_slots = tracks.drift_slots(targets.owners.index, targets.sensors)
        self._rows = whitened_rows(problem.model, drift_slots)  # (N, P, m, e)
        if self.channel.is_offered is not None:  # A polled log has only some pairs in this step.
            self._rows[0, ~self.channel.is_offered] = 0.0
        self._listens = tracks.network.catalogue.listens
        self._target_size = len(problem.state_weights)  # n
        self._state_size = tracks.covariances.shape[1]  # d
        self._covariances = tracks.covariances  # (K, e, e) within a step
        self._in_loop = in_loop
        self._initial_mask = awake
        self._mask = awake.copy()
        self._slots: list[list[Slot]] = []
        self._pairs = np.zeros(self._rows.shape[:2], dtype=bool)
        self._posteriors: list[Array] = []
        self._is_searching = np.zeros(awake.shape, dtype=bool)  # awake for a slot of the search

    def steps(self) -> Iterator[int]:
        """Go through the horizon. The caller fills each step before it asks for the next."""
        for step in range(len(self._mask)):
            self._begin(step)
            yield step
            size = self._target_size
            self._posteriors.append(self._covariances[:, :size, :size])
            self.waited = np.where(self.served > 0, 0, self.waited + 1)

    def _begin(self, step: int) -> None:
        covariances = self.covariances
        if step:
            covariances = self.predicted(covariances)
        rows = self._rows[step]
        # The shared signals are new in each step, with the covariance I.
        self._covariances = np.tile(identity(rows.shape[2]), (len(covariances), 1, 1))
        self._covariances[:, : self._state_size, : self._state_size] = covariances

        self.step = step
        self.candidates = candidates_at(self.problem, step, rows, self._mask[step])
        self.waking = Waking(self.problem.limits, self._mask, step)  # It edits the mask.
        self.served = np.zeros(len(covariances), dtype=int)
        self._slots.append([])
        self._is_untried: Array = np.asarray(self.candidates.rows.any(axis=(1, 2)))  # (C,)
        self._gains = np.zeros(len(self._is_untried))  # (C,)
        self._is_stale = np.ones(len(covariances), dtype=bool)  # (K,), gains to recompute

    # What a method may ask

    @property
    def free_slots(self) -> int:
        """The slots that are still free in this step."""
        return self.channel.slots - len(self._slots[-1])

    @property
    def covariances(self) -> Array:
        """The covariances of the targets' states and drift, (K, d, d)."""
        return self._covariances[:, : self._state_size, : self._state_size]

    def predicted(self, covariances: Array) -> Array:
        """Predict covariances (K, d, d) one step ahead."""
        transitions, noises = self.problem.model.dynamics
        return transitions @ covariances @ transpose(transitions) + noises

    def usable(self, is_wanted: Array) -> Array:
        """Tell which candidates, (C,), are for wanted targets, (K,), and may still get a slot."""
        is_wanted = is_wanted & (self.planned < self.channel.caps[self.step])
        may_wake = np.append(self.waking.is_usable, True)  # EMISSION is last.
        candidates = self.candidates
        return self._is_untried & may_wake[candidates.sensors] & is_wanted[candidates.owners.index]

    def gains(self, is_wanted: Array) -> Array:
        """Return the fall in error from each `usable` candidate, (C,), and 0 for the others."""
        stale = np.flatnonzero(self._is_stale & is_wanted)
        if len(stale):
            self._recompute_gains(stale)
        return self._gains * self.usable(is_wanted)

    def _recompute_gains(self, targets: Array) -> None:
        """A gain is tr(W X' Y), times the sensor's reliability. See lasting_value.py for W."""
        candidates = self.candidates
        size = self._target_size
        chosen = candidates.owners.members(targets)
        target_of = candidates.owners.index[chosen]
        cross, kalman_gains = candidates.update_factors(chosen, self._covariances)
        weights = self._lasting_weights if self._in_loop else self._weights_to_horizon()
        weighted_cross = cross[..., :size] @ weights[target_of]
        gains = (weighted_cross * kalman_gains[..., :size]).sum(axis=(1, 2))

        errors = (weights * self._covariances[:, :size, :size]).sum(axis=(1, 2))  # tr(W P)
        gains *= gains > MIN_USEFUL_GAIN * errors[target_of]  # Negligible gains become 0.
        reliability = np.append(self.channel.reliability, 1.0)  # EMISSION is last.
        self._gains[chosen] = gains * reliability[candidates.sensors[chosen]]
        self._is_stale[targets] = False

    def _weights_to_horizon(self) -> Array:
        size = self._target_size
        transitions, _ = self.problem.model.dynamics
        steps_left = len(self._mask) - self.step
        return weights_over(steps_left, transitions[:, :size, :size], self.problem.state_weights)

    @cached_property
    def _lasting_weights(self) -> Array:
        size = self._target_size
        transitions, noises = self.problem.model.dynamics
        return lasting_weights(
            self.problem.model.predicted_bank.covariances[:, :size, :size],
            transitions[:, :size, :size],
            noises[:, :size, :size],
            self.problem.state_weights,
        )

    # Filling a step

    def take(self, chosen: Array) -> None:
        """Give slots to `usable` candidates of different targets, in order, as far as limits allow.

        Each is expected to answer as often as the scenario says. A sensor's recent misses only
        lower its rank among the candidates.
        """
        candidates = self.candidates
        names = self.problem.targets.names
        taken = []
        for candidate in chosen.tolist():
            if not self.free_slots:
                break
            self._is_untried[candidate] = False
            sensor = candidates.sensors.item(candidate)
            if sensor == EMISSION or self.waking.wake(sensor):
                taken.append(candidate)
                target = candidates.owners.index.item(candidate)
                self._slots[-1].append(Slot(sensor, names[target]))
                self._mark_measured(target, sensor)
        if not taken:
            return
        targets = candidates.owners.index[taken]
        cross, kalman_gains = candidates.update_factors(np.array(taken), self._covariances)
        self._covariances[targets] -= transpose(cross) @ kalman_gains
        self._is_stale[targets] = True
        self.served[targets] += 1
        self.planned[targets] += 1

    def take_first_of(self, target: int, sensors: Sequence[int]) -> bool:
        """Give a target a slot with the first of some sensors that can, and tell if any could."""
        usable = np.flatnonzero(self.usable(np.arange(len(self.served)) == target))
        served_before = self.served[target]
        for sensor in sensors:
            self.take(usable[self.candidates.sensors[usable] == sensor])
            if self.served[target] > served_before:
                return True
        return False

    def _mark_measured(self, target: int, sensor: int) -> None:
        targets = self.problem.targets
        pairs = targets.owners.slices[target]
        sensors = targets.sensors[pairs]
        if sensor == EMISSION:
            self._pairs[self.step, pairs] |= self.listeners[sensors]
        else:
            self._pairs[self.step, pairs] |= sensors == sensor

    @property
    def listeners(self) -> Array:
        """Which sensors, (L,), would hear an emission in this step."""
        return self._listens & self._initial_mask[self.step]

    def sensors_with(self, name: str) -> list[int]:
        """Return the sensors of this step's slots for a target, with EMISSION for an emission."""
        return [slot.sensor for slot in self._slots[-1] if slot.target == name]

    def add_search(self, slot: Slot) -> bool:
        """Give a slot to a target that has no track, and tell whether the limits allow it.

        The step must have a free slot.
        """
        if slot.sensor == EMISSION:
            self._is_searching[self.step] |= self.listeners
        elif self.waking.wake(slot.sensor):
            self._is_searching[self.step, slot.sensor] = True
        else:
            return False
        self._slots[-1].append(slot)
        return True

    def finished(self) -> LinkPlan:
        """Return the plan. A sensor that no slot needs sleeps, unless it is under a constraint."""
        is_needed = self._is_searching.copy()
        steps, pairs = np.nonzero(self._pairs)
        is_needed[steps, self.problem.targets.sensors[pairs]] = True
        if constraints := self.problem.limits.rows:  # Its columns are the flattened mask.
            is_needed.flat[constraints.matrix.indices] = True
        return LinkPlan(
            mask=self._mask & is_needed,
            slots=tuple(map(tuple, self._slots)),
            pairs=self._pairs,
            covariances=np.array(self._posteriors),
        )
