"""Labelled targets: a tracker for each, made and dropped as tags come and go."""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.drops import Drops
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.filtering.gaussian_update import USUAL
from sensorsel_ros.fitting.learner import learner_for
from sensorsel_ros.model.events import Reading, Report
from sensorsel_ros.model.names import folded
from sensorsel_ros.model.network import Network
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.scenario.targets import MAX_TARGETS, Target
from sensorsel_ros.tracking.base import BaseTracker, step_for
from sensorsel_ros.tracking.estimate import SINGLE, Estimate, TargetEstimate
from sensorsel_ros.tracking.readings import check_reading, is_sound
from sensorsel_ros.tracking.single_target import Tracker, close_steps
from sensorsel_ros.tracking.step import Step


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


class LabelledTracker(BaseTracker):
    """Does for several targets what `Tracker` does for one.

    Targets share nothing but the schedule: each has its own drift states and record of the sensors,
    and takes a jammer's signal for its own. That loses a little, and keeps each estimate honest.
    """

    def __init__(self, scenario: Scenario, step: int = 0, drops: Drops | None = None) -> None:
        assert scenario.targets is not None
        self._targets = scenario.targets
        scenario = scenario.as_tracked()
        self.learner = learner_for(scenario)
        super().__init__(scenario, step, drops)

    def restart(self, step: int) -> None:
        super().restart(step)
        self._trackers: dict[str, Tracker] = {}
        self._visitors: dict[str, _Visitor] = {}
        self._arrived: set[tuple[str, int]] = set()  # whose reading from whom, for the next step
        self._expected: tuple[object, set[tuple[str, int]]] = None, set()  # of those
        for target in self._targets.listed:
            if not target.is_pattern:
                self._start(target.id, target, step)

    @property
    def last_steps(self) -> dict[str, Step]:
        """Each target's last closed step. A stray packet's is none."""
        strays = {name for name, one in self._visitors.items() if not one.is_confirmed}
        return {n: one.last_steps[SINGLE] for n, one in self._trackers.items() if n not in strays}

    def _start(self, name: str, target: Target, step: int) -> None:
        tracker = self._trackers[name] = Tracker(
            self._scenario.for_target(target), step, self.drops, name=name
        )
        tracker.network, tracker.received, tracker.tried = self.network, self.received, self.tried
        tracker.learner = self.learner
        tracker.obey(self._commands)

    def redo(self, step: int) -> None:
        for tracker in self._trackers.values():
            tracker.redo(step)

    def report(self, report: Report) -> None:
        super().report(report)
        for tracker in self._trackers.values():
            tracker.network = self.network

    def add(self, reading: Reading) -> None:
        try:
            name = self._name_of(reading)
        except RejectedError as error:
            self.drops.add(error.cause, str(error), self._receive(reading))
        else:
            self._trackers[name].add(reading)
            if visitor := self._visitors.get(name):
                visitor.note(self.network, reading)
            if reading.stamp >= (self.step + 1) * self.network.motion.period:
                self._arrived.add((name, reading.sensor))

    def _name_of(self, reading: Reading) -> str:
        """Return whose a reading is, and start that target's tracker if it is new."""
        if found := self._targets.find(reading.target):
            name, target = found
            if name not in self._trackers:
                self._initiate(name, target, reading)
            return name
        is_alone = len(self._trackers) == len(self._targets.listed) == 1 and not self._visitors
        if is_alone and not reading.target:
            return next(iter(self._trackers))
        whose = f"is of '{reading.target[:80]}'" if reading.target else "does not say whose it is"
        raise RejectedError("unknown_target", f"a reading {whose}; see targets in the scenario")

    def _initiate(self, name: str, target: Target, reading: Reading) -> None:
        """Start the track of a target that a pattern admits, if its first reading is sound."""
        check_reading(self.network, reading)
        lag = self._scenario.fusion.lag
        step = step_for(self._scenario, reading, self.step, oldest=self.step - lag + 1)
        if len(self._trackers) >= MAX_TARGETS:
            strays = (other for other, one in self._visitors.items() if not one.is_confirmed)
            if (oldest := next(strays, None)) is None or self._visitors[oldest].last >= self.step:
                raise RejectedError(
                    "too_many_targets", f"{MAX_TARGETS} are tracked, so no more start"
                )
            self._end(oldest)
        if twin := next((one for one in self._trackers if folded(one) == folded(name)), None):
            detail = f"{name[:80]!a} and {twin[:80]!a} are spelt alike, and are tracked as two"
            self.drops.warn("spelling", detail)
        self._start(name, target, min(step - 1, self.step))
        patience = target.forget_after or self._scenario.fusion.forget_after
        self._visitors[name] = _Visitor(step, patience, reading)

    def _end(self, name: str) -> None:
        del self._trackers[name]
        if not self._visitors.pop(name).is_confirmed:
            self.drops.add("stray", f"'{name[:80]}' was heard only once, and got no track")

    def next_is_complete(self) -> bool:
        """Tell whether every awake sensor has reported every known target that it should see."""
        active = self._commands.at(self.step + 1)
        if not self._arrived or not active:
            return False
        # This is asked at each reading, and what is expected changes about once a step.
        basis = self.step, active, self.network, self._is_anchored, next(reversed(self._trackers))
        if self._expected[0] != basis:
            self._expected = basis, self._pairs_in_view(active)
        return self._expected[1] <= self._arrived

    def _pairs_in_view(self, active: tuple[int, ...]) -> set[tuple[str, int]]:
        """Return who should see whom, however far each target may be from its track a step on."""
        motion, names = self.network.motion, list(self._trackers)
        tracks = [tracker.track for tracker in self._trackers.values()]
        states = np.array([track.mean[: motion.size] for track in tracks])
        moves = ((states[:, list(motion.velocity)] * motion.dt) ** 2).sum(axis=1)
        doubts = np.sqrt(moves + [motion.spread(track.covariance) for track in tracks])
        sees = self.network.sees(motion.point(states)[:, None], np.array(active), doubts[:, None])
        return {(names[k], active[s]) for k, s in np.argwhere(sees > USUAL).tolist()}

    def skip_to(self, step: int) -> None:
        super().skip_to(step)
        for tracker in self._trackers.values():
            tracker.skip_to(step)

    def anchor(self) -> None:
        """Let every listed target's prior hold as of now, as the first reading of any has come."""
        self._is_anchored = True
        for name in self._trackers.keys() - self._visitors.keys():
            self._trackers[name].anchor()

    def _close(self) -> Estimate:
        self.step, self._arrived = self.step + 1, set()
        self._forget_old_commands()
        targets: dict[str, TargetEstimate] = {}
        tentative: list[TargetEstimate] = []
        trackers = self._trackers.copy()
        self.recoveries -= sum(tracker.recoveries for tracker in trackers.values())
        results = close_steps(list(trackers.values()), self.step)
        self.recoveries += sum(tracker.recoveries for tracker in trackers.values())
        for name, closed in zip(trackers, results, strict=True):
            if (visitor := self._visitors.get(name)) and any(one.heard for one in closed):
                visitor.last, visitor.is_fused = self.step, True
            if visitor and self.step - visitor.last > visitor.patience:
                self._end(name)
            elif not visitor or visitor.is_confirmed:
                targets[name] = closed[-1]
            elif visitor.is_fused and self.step - visitor.last < self._scenario.fusion.lost_after:
                tentative.append(closed[-1])
        heard = {sensor for one in targets.values() for sensor in (*one.heard, *one.refused)}
        if heard and not self._is_anchored:
            self.anchor()
        return Estimate(
            stamp=self.step * self.network.motion.period,
            targets=targets,
            tentative=tuple(tentative),
            heard=tuple(sorted(heard)),
            nis=sum(one.nis for one in targets.values()),
            degrees=sum(one.degrees for one in targets.values()),
            learnt=self.learnt,
        )
