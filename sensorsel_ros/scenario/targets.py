"""The `targets` and `population` sections: several targets, labelled or not."""

from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from math import ceil, inf

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.corrections import Corrections, Parameter
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.names import is_pattern, loosely, matches_as_text
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.sensor import topic_token
from sensorsel_ros.scenario.motion import read_own_motion
from sensorsel_ros.scenario.odometry import USUAL_TOPIC, as_robot, with_robot_states
from sensorsel_ros.scenario.prior import read_prior

MAX_TARGETS = 2000
"""Tracked at once. Beyond, readings that would start another are dropped."""

LONGEST_NAME = 100
_USUAL_COUNT = 5
_USUAL_SIZE = 0.3  # of the cutoff, which makes it a person's depth
_USUAL_STAY = 60.0  # seconds, about that of someone who crosses a hall


@dataclass(frozen=True, eq=False)
class Target:
    """One labelled target, or all whose names match a pattern."""

    id: str
    weight: float
    prior: tuple[Array, Array] | None  # its own mean and covariance
    max_error: float | None
    corrections: Corrections  # its own offsets and height, as if it were the only target
    motion: Motion | None = None  # its own
    forget_after: int | None = None  # steps; its own
    is_pattern: bool = False  # its targets come and go
    battery: int | None = None  # the slots that it can use in all; each target of a pattern has one
    budget: int | None = None  # those in any window of `horizon` steps

    @property
    def is_metered(self) -> bool:
        return self.battery is not None or self.budget is not None


@dataclass(frozen=True, eq=False)
class Targets:
    """What a scenario says of several targets."""

    listed: tuple[Target, ...]  # none, if they are unlabelled
    count: float  # how many are there at a time, of those that have no name of their own here
    stay: float  # their mean seconds in the area
    cutoff: float  # GOSPA's, in metres
    size: float  # metres; two centres cannot stay nearer than this

    @property
    def expected(self) -> float:
        """How many are looked for. However rare they are, the one that comes must be found."""
        return max(self.count, 1.0)

    @property
    def turnover(self) -> float:
        """Seconds in which so many may come. However long they stay, the door may open now."""
        return min(self.stay, _USUAL_STAY)

    @property
    def is_unlabelled(self) -> bool:
        return not self.listed

    @cached_property
    def has_patterns(self) -> bool:
        """Whether a pattern, such as `tag*`, admits targets that are not known beforehand."""
        return any(target.is_pattern for target in self.listed)

    @cached_property
    def _named(self) -> dict[str, Target]:
        """The targets by each spelling of their ids. An id such as `cart[3]` may be a name too."""
        named = [target for target in self.listed if not target.is_pattern]
        bracketed = [target for target in self.listed if target.is_pattern and "[" in target.id]
        spellings = (loosely, topic_token, str)
        return {spell(target.id): target for spell in spellings for target in bracketed + named}

    @cached_property
    def _patterns(self) -> list[Target]:
        """Those that admit other names than their id. `tag [12]` still admits `tag 1`."""
        return [
            target if target.is_pattern else replace(target, is_pattern=True)
            for target in self.listed
            if target.is_pattern or "[" in target.id
        ]

    def find(self, name: str) -> tuple[str, Target] | None:
        """Return the name that a label stands for, and its settings, unless none admit it."""
        if target := self._named.get(name) or self._named.get(loosely(name)):
            return target.id, target
        if _fits_a_topic(name):
            for matches in (fnmatchcase, matches_as_text):
                for pattern in self._patterns:
                    if matches(name, pattern.id):
                        return name, pattern
        return None

    def name_of(self, label: str) -> str:
        """Return the name that a label stands for, or the label itself if none admit it."""
        found = self.find(label)
        return found[0] if found else label


def _fits_a_topic(name: str) -> bool:
    return bool(name) and name.isprintable() and len(topic_token(name)) <= LONGEST_NAME


def read_targets(root: Entry, motion: Motion, area: Array | None) -> Targets | None:
    entry, population = root["targets"], root["population"].allow("count", "stay", "size")
    if not entry:
        if unused := population or root["gospa_cutoff"]:
            raise unused.error("is for several targets; add targets")
        return None
    if not entry.is_list:
        entry.choice(["unlabelled", "unlabeled"])
    elif not 0 < len(entry.value) <= MAX_TARGETS:
        raise entry.error(f"list from 1 to {MAX_TARGETS} targets; a pattern such as tag* is one")
    listed: dict[str, Target] = {}
    motions: dict[str, Motion | None] = {}  # Targets that are written alike share one.
    for item in entry.items() if entry.is_list else ():
        target = _read_target(item, root, motion, area)
        if target.motion and not target.motion.odometry:
            shared = motions.setdefault(repr(item["motion"].value), target.motion)
            target = replace(target, motion=shared)
        key = target.id if target.is_pattern else topic_token(target.id)
        if key in listed:
            raise item["id"].error("is used twice, or is spelt like another in topics; rename it")
        listed[key] = target
    cutoff = root["gospa_cutoff"].number(1.0, least=1e-6)
    return Targets(
        listed=tuple(listed.values()),
        count=population["count"].number(_USUAL_COUNT, least=1e-3, most=MAX_TARGETS),
        stay=population["stay"].number(inf if listed else _USUAL_STAY, least=motion.dt, most=inf),
        cutoff=cutoff,
        size=population["size"].number(_USUAL_SIZE * cutoff, least=0, most=1e6),
    )


def _read_target(item: Entry, root: Entry, motion: Motion, area: Array | None) -> Target:
    if not isinstance(item.value, dict):
        item = Entry({"id": item.value}, item.source, item.key, item.line)
    item.allow(
        *("id", "weight", "prior", "max_error", "offset", "height", "motion", "forget_after"),
        *("odometry", "battery", "budget"),
    )
    name = item["id"].text()
    if not _fits_a_topic(name):
        raise item["id"].error(
            f"is no name for a topic; give at most {LONGEST_NAME} plain characters"
        )
    own = read_own_motion(item["motion"], root["motion"]) if item["motion"] else None
    if own and motion.has_robot_states:
        own = with_robot_states(own, item["motion"])
    if item["odometry"]:
        topic = USUAL_TOPIC if is_pattern(name) else f"{topic_token(name)}/{USUAL_TOPIC}"
        own = as_robot(own or motion, item["odometry"], topic)
    prior = read_prior(item["prior"], motion, None) if item["prior"] else None
    if own and area is not None and not (prior or root["prior"]):  # Its speed is its own too.
        prior = read_prior(root["prior"], own, area)
    seconds = item["forget_after"].number(motion.dt, least=motion.dt)
    target = Target(
        id=name,
        weight=item["weight"].number(1.0, least=1e-6, most=1e6),
        prior=prior,
        max_error=item["max_error"].number(least=1e-9, most=1e9) if item["max_error"] else None,
        corrections=_own_figures(item, motion),
        motion=own,
        forget_after=ceil(seconds / motion.dt) if item["forget_after"] else None,
        is_pattern=is_pattern(name) or ("[" in name and bool(item["forget_after"])),
        battery=item["battery"].integer() if item["battery"] else None,
        budget=item["budget"].integer() if item["budget"] else None,
    )
    if target.forget_after and not target.is_pattern:
        raise item["forget_after"].error("is for a pattern such as tag*; a named target stays")
    return target


def _own_figures(item: Entry, motion: Motion) -> Corrections:
    offsets = item["offset"].allow("range", "rssi")
    found = {
        Parameter("offset", key): offsets[key].number(least=-1e6, most=1e6)
        for key in offsets.names()
    }
    if height := item["height"]:
        if motion.dims == 3:
            raise height.error("is for targets in a plane; in space the height is tracked")
        found[Parameter("height")] = height.number(least=-1e6, most=1e6) - motion.height
    return found


def check_unlabelled(root: Entry, network: Network, area: Array | None) -> None:
    """Refuse a scenario whose readings cannot be associated."""
    if area is None or len(area) < network.motion.dims:
        raise root["area"].error("give a pair for every axis; unlabelled targets appear within it")
    for sensor in network.catalogue.sensors:
        if sensor.traits.locate is None:
            raise root["targets"].error(
                f"can be unlabelled only if each reading is a whole position, and {sensor.id} is "
                f"of type {sensor.kind}; use position or range_bearing sensors, or list the targets"
            )
