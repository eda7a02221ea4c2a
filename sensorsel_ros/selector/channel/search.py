"""The slots that look for targets without a track.

A lost target is polled by name, from the sensor that most likely has it in range. Each poll that
fails takes that sensor's view out of the belief, so the search sweeps the site. New targets cannot
be polled by name. They get open slots instead, in which any unknown target may answer.

A poll is booked as failed when it is planned. If it is answered, the search ends anyway.
"""

from dataclasses import dataclass

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import ANYONE, EMISSION, Slot
from sensorsel_ros.model.network import Network
from sensorsel_ros.planning.links.schedule import LinkSchedule
from sensorsel_ros.scenario.scenario import Scenario
from sensorsel_ros.selector.health import LONGEST_REST
from sensorsel_ros.selector.targets.search import (
    MIN_MISS_PROBABILITY,
    SEARCH_SHARE,
    URGENT_DETECTIONS,
)
from sensorsel_ros.tracking.intensity_grid import Grid

_URGENT_SHARE = 0.5  # of the slots, for a first sweep. More would lose the tracks that are left.
_ELSEWHERE = 0.2  # the chance that a lost target is not near its track, as when it was carried off
_PAUSE_RATIO = 0.2  # the pause between two sweeps, over the time that the target has been lost
_SWEPT_MASS = 0.02  # the chance of having missed a target that answers, at which a sweep ends


@dataclass
class _Sweep:
    """The search for one lost target."""

    mass: Array  # (cells,), the chance that it is in each, and was missed so far
    is_first: bool = True  # Only the first sweep is urgent.
    age: int = 0  # steps since the target was lost
    pause: int = 0  # steps until the next sweep begins


class SlotSearch:
    """Gives the search its share of each step's slots, and any that no track needs."""

    def __init__(self, scenario: Scenario) -> None:
        targets = scenario.targets
        assert targets is not None
        self._scenario = scenario
        self._grid = Grid(scenario)
        self._detection = np.minimum(scenario.catalogue.detection, 1 - MIN_MISS_PROBABILITY)
        self._sweeps: dict[str, _Sweep] = {}  # the one whose turn is next comes first
        self._credit = 1.0  # slots that the search has earned

        # Only the targets of a pattern come and go. Those without a track are a Poisson process.
        self._expected_count = targets.expected if targets.has_patterns else 0.0
        self._new_mass = self._grid.anywhere(self._expected_count)
        self._survival = float(np.exp(-min(scenario.motion.dt / targets.turnover, 1.0)))  # a step
        self._is_open_slot_next = False  # New targets and lost ones take turns.

    @property
    def sought(self) -> list[str]:
        """The names of the lost targets."""
        return list(self._sweeps)

    def seek(self, lost: dict[str, Track]) -> None:
        """Set which targets are lost now. A new sweep starts from the target's track."""
        self._sweeps = {name: sweep for name, sweep in self._sweeps.items() if name in lost}
        position = list(self._scenario.motion.position)
        for name, track in lost.items():
            if name not in self._sweeps:
                deviation = np.sqrt(track.covariance[position, position].mean())
                near_track = self._grid.around(track.mean[position], deviation)
                mass = (1 - _ELSEWHERE) * near_track + self._grid.anywhere(_ELSEWHERE)
                self._sweeps[name] = _Sweep(mass)

    def heard_near(self, name: str, position: Array, reach: float) -> None:
        """Restart a sweep around a sensor whose reading of a lost target failed the gate."""
        if name in self._sweeps:
            is_local = np.isfinite([*position, reach]).all()
            mass = self._grid.around(position, reach / 2) if is_local else self._grid.anywhere(1.0)
            self._sweeps[name] = _Sweep(mass)

    def add_share(self, schedule: LinkSchedule, network: Network, caps: dict[str, float]) -> None:
        """Take the urgent slots of the first step, and then those that the search has earned.

        `caps` are the slots that each lost target's battery and budget allow, and are counted down.
        """
        max_urgent = max(int(_URGENT_SHARE * schedule.free_slots), 1)
        for _ in range(max_urgent):
            if not self._add_slot(schedule, network, caps, is_urgent=True):
                break
        while self._credit >= 1 and self._add_slot(schedule, network, caps, is_urgent=False):
            self._credit -= 1

    def add_spare(self, schedule: LinkSchedule, network: Network, caps: dict[str, float]) -> None:
        """Take the slots that are left over."""
        while self._add_slot(schedule, network, caps, is_urgent=False):
            pass

    def note_step(self, slots: int) -> None:
        """Advance by one step, in which so many slots were used."""
        self._credit = min(self._credit, 1.0) + SEARCH_SHARE * max(slots, 1)
        for sweep in self._sweeps.values():
            sweep.age += 1
            sweep.pause -= 1
        if self._expected_count:
            arrivals = self._grid.anywhere(self._expected_count * (1 - self._survival))
            self._new_mass = self._survival * self._grid.moved(self._new_mass) + arrivals

    def _add_slot(
        self, schedule: LinkSchedule, network: Network, caps: dict[str, float], *, is_urgent: bool
    ) -> bool:
        """Add one slot for the next in turn, and tell whether there was any to add.

        An urgent slot belongs to a first sweep, or is likely to find a new target.
        """
        if not schedule.free_slots:
            return False
        names = [
            name
            for name, sweep in self._sweeps.items()
            if sweep.pause <= 0 and caps.get(name, 0) >= 1 and (sweep.is_first or not is_urgent)
        ]
        if self._expected_count:
            names.insert(0 if self._is_open_slot_next else len(names), ANYONE)
        for name in names:
            if name == ANYONE:
                min_mass = URGENT_DETECTIONS if is_urgent else 0.0
                if self._poll(schedule, network, ANYONE, self._new_mass, min_mass):
                    self._is_open_slot_next = False
                    return True
            elif self._poll(schedule, network, name, self._sweeps[name].mass, 0.0):
                self._is_open_slot_next = True
                caps[name] -= 1
                self._end_turn(name)
                return True
        return False

    def _poll(
        self, schedule: LinkSchedule, network: Network, name: str, mass: Array, min_mass: float
    ) -> bool:
        """Add the slot that would detect most of `mass`, and remove that part from it in place.

        Returns False if no slot that the limits allow would detect more than `min_mass`.
        """
        detection = self._detection * schedule.channel.reliability
        detected = self._grid.in_view(mass, network) * detection  # (L,)
        taken = schedule.sensors_with(name)
        listeners = [] if EMISSION in taken else np.flatnonzero(schedule.listeners).tolist()
        by_emission = detected[listeners].sum()
        can_poll = schedule.waking.is_usable & ~network.catalogue.listens
        detected *= can_poll
        detected[[sensor for sensor in taken if sensor != EMISSION]] = 0.0
        detected = np.append(detected, by_emission)  # EMISSION is the last index.

        while detected.max() > min_mass:
            best = int(detected.argmax())
            sensor = EMISSION if best == len(detection) else best
            if schedule.add_search(Slot(sensor, name)):
                observers = listeners if sensor == EMISSION else [sensor]
                for observer in observers:
                    self._grid.look(mass, network, observer, self._detection[observer])
                return True
            detected[best] = 0.0
        return False

    def _end_turn(self, name: str) -> None:
        """Send a target to the back of the queue. After a whole sweep it pauses, ever longer."""
        sweep = self._sweeps.pop(name)
        self._sweeps[name] = sweep
        in_view = self._grid.in_view(sweep.mass, self._scenario.network)
        if min(sweep.mass.sum(), in_view.sum()) < _SWEPT_MASS:
            sweep.pause = min(int(_PAUSE_RATIO * sweep.age), LONGEST_REST)
            sweep.is_first = False
            sweep.mass = self._grid.anywhere(1.0)
