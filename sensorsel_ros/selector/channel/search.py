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
from sensorsel_ros.selector.targets.search import DOUBT, LIKELY, SHARE
from sensorsel_ros.tracking.intensity_grid import Grid

_URGENT_SHARE = 0.5  # of the slots, for a first sweep. More would lose the tracks that are left.
_ELSEWHERE = 0.2  # the chance that a lost target is not near its track, as when it was carried off
_RESTING = 0.2  # The pause between two sweeps, as a share of the time that the target is lost
_SWEPT = 0.02  # the chance of having missed a target that answers, at which a sweep ends


@dataclass
class _Sweep:
    """The search for one lost target."""

    mass: Array  # (cells,), the chance that it is in each, and was missed so far
    is_first: bool = True
    age: int = 0  # steps since the target was lost
    rest: int = 0  # steps until the next sweep begins


class SlotSearch:
    """Gives the search its share of each step's slots, and any that no track needs."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.targets is not None
        self._scenario = scenario
        self._grid = Grid(scenario)
        self._detection = np.minimum(scenario.catalogue.detection, 1 - DOUBT)
        self._sweeps: dict[str, _Sweep] = {}  # the one whose turn is next comes first
        self._credit = 1.0  # slots that the search has earned

        has_patterns = scenario.targets.has_patterns
        self._expected = scenario.targets.expected * has_patterns  # targets that come and go
        self._new = self._grid.anywhere(self._expected)  # the intensity of those without a track
        self._survival = float(np.exp(-min(scenario.motion.dt / scenario.targets.turnover, 1.0)))
        self._is_open_next = False  # New targets and lost ones take turns.

    @property
    def sought(self) -> list[str]:
        return list(self._sweeps)

    def seek(self, lost: dict[str, Track]) -> None:
        """Say which targets are lost now. A sweep starts from the target's track."""
        self._sweeps = {name: sweep for name, sweep in self._sweeps.items() if name in lost}
        position = list(self._scenario.motion.position)
        for name, track in lost.items():
            if name not in self._sweeps:
                deviation = np.sqrt(track.covariance[position, position].mean())
                near = self._grid.around(track.mean[position], deviation)
                self._sweeps[name] = _Sweep(
                    (1 - _ELSEWHERE) * near + self._grid.anywhere(_ELSEWHERE)
                )

    def heard_near(self, name: str, position: Array, reach: float) -> None:
        """Begin anew at a sensor whose reading of a lost target failed the gate."""
        if name in self._sweeps:
            is_local = np.isfinite([*position, reach]).all()
            near = self._grid.around(position, reach / 2) if is_local else self._grid.anywhere(1.0)
            self._sweeps[name] = _Sweep(near)

    def add_share(self, schedule: LinkSchedule, network: Network, caps: dict[str, float]) -> None:
        """Take the urgent slots of the first step, and then those that the search has earned.

        `caps` are the slots that each lost target's battery and budget allow, and are counted down.
        """
        urgent = max(int(_URGENT_SHARE * schedule.room), 1)
        for _ in range(urgent):
            if not self._add(schedule, network, caps, is_urgent=True):
                break
        while self._credit >= 1 and self._add(schedule, network, caps, is_urgent=False):
            self._credit -= 1

    def add_spare(self, schedule: LinkSchedule, network: Network, caps: dict[str, float]) -> None:
        """Take the slots that are left over."""
        while self._add(schedule, network, caps, is_urgent=False):
            pass

    def note_step(self, slots: int) -> None:
        """Let a step pass, in which so many slots were used."""
        self._credit = min(self._credit, 1.0) + SHARE * max(slots, 1)
        for sweep in self._sweeps.values():
            sweep.age += 1
            sweep.rest -= 1
        if self._expected:
            arrivals = self._grid.anywhere(self._expected * (1 - self._survival))
            self._new = self._survival * self._grid.moved(self._new) + arrivals

    def _add(
        self, schedule: LinkSchedule, network: Network, caps: dict[str, float], *, is_urgent: bool
    ) -> bool:
        """Add one slot, and tell whether there was any to add.

        An urgent one is of a first sweep, or is likely to find a new target.
        """
        names = [
            name
            for name, sweep in self._sweeps.items()
            if sweep.rest <= 0 and caps.get(name, 0) >= 1 and (sweep.is_first or not is_urgent)
        ]
        if self._expected:
            names.insert(0 if self._is_open_next else len(names), ANYONE)
        for name in names if schedule.room else ():
            mass = self._new if name == ANYONE else self._sweeps[name].mass
            least = LIKELY if is_urgent and name == ANYONE else 0.0
            if self._look(schedule, network, name, mass, least):
                self._is_open_next = name != ANYONE
                if name != ANYONE:
                    caps[name] -= 1
                    self._end_turn(name)
                return True
        return False

    def _look(
        self, schedule: LinkSchedule, network: Network, name: str, mass: Array, least: float
    ) -> bool:
        """Add the slot that would find most of a mass, if that is over `least`, and take it out."""
        detection = self._detection * schedule.channel.reliability
        finds = self._grid.in_view(mass, network) * detection
        taken = schedule.sensors_with(name)
        listeners = np.flatnonzero(schedule.listeners).tolist() if EMISSION not in taken else []
        of_emission = finds[listeners].sum()
        finds *= schedule.waking.is_usable & ~network.catalogue.listens
        finds[[sensor for sensor in taken if sensor != EMISSION]] = 0.0
        finds = np.append(finds, of_emission)  # EMISSION is the last index.

        while finds.max() > least:
            best = int(finds.argmax())
            sensor = EMISSION if best == len(detection) else best
            if schedule.add_search(Slot(sensor, name)):
                for looking in listeners if sensor == EMISSION else [sensor]:
                    self._grid.look(mass, network, looking, self._detection[looking])
                return True
            finds[best] = 0.0
        return False

    def _end_turn(self, name: str) -> None:
        """Send a target to the back of the queue. After a whole sweep it rests, ever longer."""
        sweep = self._sweeps.pop(name)
        self._sweeps[name] = sweep
        in_reach = self._grid.in_view(sweep.mass, self._scenario.network)
        if min(sweep.mass.sum(), in_reach.sum()) < _SWEPT:
            sweep.rest = min(int(_RESTING * sweep.age), LONGEST_REST)
            sweep.is_first = False
            sweep.mass = self._grid.anywhere(1.0)
