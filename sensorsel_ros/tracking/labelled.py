"""Labelled targets: a row of the bank for each, made and dropped as tags come and go."""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.gaussian_update import USUAL
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.names import folded
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS, Target
from sensorsel_ros.tracking.bank_tracker import BankTracker
from sensorsel_ros.tracking.base import step_for
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.readings import check_reading, is_sound
from sensorsel_ros.tracking.step import TargetStep
from sensorsel_ros.tracking.target import TrackedTarget


@dataclass
class _Visitor:
    """A target that a pattern admitted."""

    last: int  # the step in which it was last heard
    patience: int  # steps of silence after which it is forgotten
    first: Reading
    is_fused: bool = False
    is_repeated: bool = False  # It has sent a second packet.

    @property
    def is_confirmed(self) -> bool:
        return self.is_fused and self.is_repeated

    def note(self, network: Network, reading: Reading) -> None:
        """One packet reaches many receivers, but each range or fix takes a packet of its own."""
        if not self.is_repeated and is_sound(network, reading):
            kind = network.catalogue.sensors[reading.sensor].traits
            is_own = (kind.has_range or kind.is_point) and reading.sensor != self.first.sensor
            is_later = abs(reading.stamp - self.first.stamp) > network.motion.period / 2
            self.is_repeated = is_own or is_later


class LabelledTracker(BankTracker):
    """Tracks the targets that the scenario names, and those that its patterns admit."""

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        assert scenario.targets is not None
        self._settings = scenario.targets
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._visitors: dict[str, _Visitor] = {}
        self._arrived: set[tuple[str, int]] = set()  # whose reading from whom, for the next step
        self._expected: tuple[object, set[tuple[str, int]]] = None, set()  # of those

    def _first_targets(self) -> dict[str, TrackedTarget]:
        return {
            target.id: TrackedTarget(self._scenario.for_target(target), target.id, self.step + 1)
            for target in self._settings.listed
            if not target.is_pattern
        }

    @property
    def last_steps(self) -> dict[str, tuple[Track, TargetStep]]:
        """Each target's last closed step. A stray packet's is none."""
        strays = {name for name, visitor in self._visitors.items() if not visitor.is_confirmed}
        return {name: step for name, step in super().last_steps.items() if name not in strays}

    def add(self, reading: Reading) -> None:
        try:
            name = reading.target if reading.target in self._targets else self._name_of(reading)
        except RejectedError as error:
            self.drops.add(error.cause, str(error), self._receive(reading))
            return
        self._add_to(self._targets[name], reading)
        if visitor := self._visitors.get(name):
            visitor.note(self.network, reading)
        if reading.stamp >= (self.step + 1) * self._period:
            self._arrived.add((name, reading.sensor))

    def _name_of(self, reading: Reading) -> str:
        """Return whose a reading is, and start that target's track if it is new."""
        if found := self._settings.find(reading.target):
            name, target = found
            if name not in self._targets:
                self._initiate(name, target, reading)
            return name
        is_alone = len(self._targets) == len(self._settings.listed) == 1 and not self._visitors
        if is_alone and not reading.target:
            return next(iter(self._targets))
        whose = f"is of '{reading.target[:80]}'" if reading.target else "does not say whose it is"
        raise RejectedError("unknown_target", f"a reading {whose}; see targets in the scenario")

    def _robot_named(self, label: str) -> TrackedTarget | None:
        found = self._settings.find(label)
        return self._targets.get(found[0]) if found else None

    def _initiate(self, name: str, target: Target, reading: Reading) -> None:
        """Start the track of a target that a pattern admits, if its first reading is sound."""
        check_reading(self.network, reading)
        step = step_for(self._scenario, reading, self.step, oldest=self._oldest)
        if len(self._targets) >= MAX_TARGETS:
            strays = (other for other, one in self._visitors.items() if not one.is_confirmed)
            if (oldest := next(strays, None)) is None or self._visitors[oldest].last >= self.step:
                raise RejectedError(
                    "too_many_targets", f"{MAX_TARGETS} are tracked, so no more start"
                )
            self._end(oldest)
        if twin := next((other for other in self._targets if folded(other) == folded(name)), None):
            detail = f"{name[:80]!a} and {twin[:80]!a} are spelt alike, and are tracked as two"
            self.drops.warn("spelling", detail)
        alone = self._scenario.for_target(target)
        self._targets[name] = TrackedTarget(alone, name, min(step, self.step + 1))
        # One that has taken an open slot is no passer-by, and is polled only once it has a track.
        has_joined = self._commands.slots_at(step) is not None
        patience = alone.fusion.forget_after
        self._visitors[name] = _Visitor(step, patience, reading, is_repeated=has_joined)

    def _end(self, name: str) -> None:
        del self._targets[name]
        if not self._visitors.pop(name).is_confirmed:
            self.drops.add("stray", f"'{name[:80]}' was heard only once, and got no track")

    def next_is_complete(self) -> bool:
        """Tell whether every awake sensor has reported every known target that it should see."""
        active = self._commands.at(self.step + 1)
        if not self._arrived or not active:
            return False
        # This is asked at each reading, and what is expected changes about once a step.
        command = active, self._commands.slots_at(self.step + 1)
        basis = self.step, command, self.network, self._is_anchored, next(reversed(self._targets))
        if self._expected[0] != basis:
            self._expected = basis, self._pairs_in_view(active)
        return self._expected[1] <= self._arrived

    def _pairs_in_view(self, active: tuple[int, ...]) -> set[tuple[str, int]]:
        """Return who should see whom, however far each target may be from its track a step on."""
        motion = self.network.motion
        bank = self._latest().bank
        moves = ((bank.means[:, list(motion.velocity)] * motion.dt) ** 2).sum(axis=1)
        deviations = np.sqrt(moves + motion.dims * bank.position_variances)
        sees = self.network.sees(bank.points[:, None], np.array(active), deviations[:, None])
        names = list(self._targets)
        pairs = {(names[row], active[place]) for row, place in np.argwhere(sees > USUAL).tolist()}
        links = self._asked_at(self.step + 1)
        if links is None:
            return pairs
        return {(name, sensor) for name, sensor in pairs if sensor in links.get(name, ())}

    def anchor(self) -> None:
        """Let every listed target's prior hold as of now, as the first reading of any has come."""
        super().anchor()
        self._anchor([own for name, own in self._targets.items() if name not in self._visitors])

    def _close(self) -> Estimate:
        self._arrived = set()
        targets: dict[str, TargetEstimate] = {}
        tentative: list[TargetEstimate] = []
        for name, estimate in self._close_targets().items():
            visitor = self._visitors.get(name)
            if visitor and estimate.heard:
                visitor.last = self.step
                visitor.is_fused = True
            if visitor and self.step - visitor.last > visitor.patience:
                self._end(name)
            elif not visitor or visitor.is_confirmed:
                targets[name] = estimate
            elif visitor.is_fused and self.step - visitor.last < self._scenario.fusion.lost_after:
                tentative.append(estimate)

        heard = {sensor for one in targets.values() for sensor in (*one.heard, *one.refused)}
        if heard and not self._is_anchored:
            self.anchor()
        return Estimate(
            stamp=self.step * self._period,
            targets=targets,
            tentative=tuple(tentative),
            heard=tuple(sorted(heard)),
            nis=sum(one.nis for one in targets.values()),
            degrees=sum(one.degrees for one in targets.values()),
            learnt=self.learnt,
        )
