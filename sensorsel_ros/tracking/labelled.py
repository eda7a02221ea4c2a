"""The tracker of labelled targets, which adds and drops a row of the bank as tags come and go."""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.gaussian_update import INNER_GATE
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.names import folded
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS, Target
from sensorsel_ros.tracking.bank_tracker import BankTracker
from sensorsel_ros.tracking.base import step_for
from sensorsel_ros.tracking.estimate import Estimate, TargetEstimate
from sensorsel_ros.tracking.readings import check_reading, is_valid
from sensorsel_ros.tracking.step import TargetStep
from sensorsel_ros.tracking.target import TrackedTarget


@dataclass
class _Visitor:
    """A target whose name matched a pattern. It is a stray until a second packet confirms it."""

    last: int  # the step in which it was last heard
    patience: int  # steps of silence after which it is forgotten
    first: Reading
    is_fused: bool = False  # A reading of it has been fused.
    is_repeated: bool = False  # It has sent a second packet.

    @property
    def is_confirmed(self) -> bool:
        return self.is_fused and self.is_repeated

    def note(self, network: Network, reading: Reading) -> None:
        """Record whether a reading comes from another packet than the first reading did.

        One packet reaches many receivers, but each range or position fix takes a separate packet.
        """
        if not self.is_repeated and is_valid(network, reading):
            kind = network.catalogue.sensors[reading.sensor].kind_definition
            is_separate = (kind.has_range or kind.is_point) and reading.sensor != self.first.sensor
            is_later = abs(reading.stamp - self.first.stamp) > network.motion.period / 2
            self.is_repeated = is_separate or is_later


class LabelledTracker(BankTracker):
    """Tracks the targets that the scenario names, and those that its patterns admit."""

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        assert scenario.targets is not None
        self._settings = scenario.targets
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._visitors: dict[str, _Visitor] = {}
        # Pairs of a target's name and a sensor, for the next step:
        self._arrived: set[tuple[str, int]] = set()
        self._expected: set[tuple[str, int]] = set()
        self._expected_key: object = None  # what `_expected` was computed from

    def _first_targets(self) -> dict[str, TrackedTarget]:
        return {
            target.id: TrackedTarget(self._scenario.for_target(target), target.id, self.step + 1)
            for target in self._settings.listed
            if not target.is_pattern
        }

    @property
    def last_steps(self) -> dict[str, tuple[Track, TargetStep]]:
        """Each target's last closed step, except those of unconfirmed strays."""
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
        """Return the name of a reading's target, and start that target's track if it is new."""
        if match := self._settings.find(reading.target):
            name, target = match
            if name not in self._targets:
                self._initiate(name, target, reading)
            return name
        is_alone = len(self._targets) == len(self._settings.listed) == 1 and not self._visitors
        if is_alone and not reading.target:
            return next(iter(self._targets))
        what = f"is of '{reading.target[:80]}'" if reading.target else "does not say whose it is"
        raise RejectedError("unknown_target", f"a reading {what}; see targets in the scenario")

    def _robot_named(self, label: str) -> TrackedTarget | None:
        match = self._settings.find(label)
        return self._targets.get(match[0]) if match else None

    def _initiate(self, name: str, target: Target, reading: Reading) -> None:
        """Start the track of a target that a pattern admits, if its first reading is valid."""
        check_reading(self.network, reading)
        step = step_for(self._scenario, reading, self.step, oldest=self._oldest)
        if len(self._targets) >= MAX_TARGETS:
            self._evict_stray()
        twin = next((known for known in self._targets if folded(known) == folded(name)), None)
        if twin:
            detail = f"{name[:80]!a} and {twin[:80]!a} are spelt alike, and are tracked as two"
            self.drops.warn("spelling", detail)
        scenario = self._scenario.for_target(target)
        self._targets[name] = TrackedTarget(scenario, name, min(step, self.step + 1))
        # A tag that joins in an open slot needs no second packet: it is polled only once tracked.
        has_joined = self._commands.slots_at(step) is not None
        patience = scenario.fusion.forget_after
        self._visitors[name] = _Visitor(step, patience, reading, is_repeated=has_joined)

    def _evict_stray(self) -> None:
        """Make room by ending the oldest stray, or raise RejectedError if none can go."""
        strays = (name for name, visitor in self._visitors.items() if not visitor.is_confirmed)
        oldest = next(strays, None)
        if oldest is None or self._visitors[oldest].last >= self.step:
            raise RejectedError("too_many_targets", f"{MAX_TARGETS} are tracked, so no more start")
        self._end(oldest)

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
        newest_target = next(reversed(self._targets))
        key = self.step, command, self.network, self._is_anchored, newest_target
        if self._expected_key != key:
            self._expected = self._pairs_in_view(active)
            self._expected_key = key
        return self._expected <= self._arrived

    def _pairs_in_view(self, active: tuple[int, ...]) -> set[tuple[str, int]]:
        """Return the pairs of target and sensor in view, allowing for a step's motion."""
        motion = self.network.motion
        bank = self._latest().bank
        squared_travel = ((bank.means[:, list(motion.velocity)] * motion.dt) ** 2).sum(axis=1)
        deviations = np.sqrt(squared_travel + motion.dims * bank.position_variances)
        sees = self.network.sees(bank.points[:, None], np.array(active), deviations[:, None])
        names = list(self._targets)
        pairs = {
            (names[row], active[column]) for row, column in np.argwhere(sees > INNER_GATE).tolist()
        }
        links = self._asked_at(self.step + 1)
        if links is None:
            return pairs
        return {(name, sensor) for name, sensor in pairs if sensor in links.get(name, ())}

    def anchor(self) -> None:
        """Fix the listed targets' priors at the last closed step, once any has a reading."""
        super().anchor()
        listed = [target for name, target in self._targets.items() if name not in self._visitors]
        self._anchor(listed)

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

        heard: set[int] = set()
        for estimate in targets.values():
            heard.update(estimate.heard, estimate.refused)
        if heard and not self._is_anchored:
            self.anchor()
        return Estimate(
            stamp=self.step * self._period,
            targets=targets,
            tentative=tuple(tentative),
            heard=tuple(sorted(heard)),
            nis=sum(estimate.nis for estimate in targets.values()),
            degrees=sum(estimate.degrees for estimate in targets.values()),
            learnt=self.learnt,
        )
