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
from sensorsel_ros.scenario.motion import read_target_motion
from sensorsel_ros.scenario.odometry import DEFAULT_ODOMETRY_TOPIC, as_robot, with_robot_states
from sensorsel_ros.scenario.prior import read_prior

MAX_TARGETS = 2000
"""The most targets that are tracked at once. Readings that would start another are dropped."""

_MAX_NAME_LENGTH = 100  # characters, as a name becomes part of ROS topic names
_DEFAULT_COUNT = 5  # targets at a time, such as a few people in a room
_DEFAULT_SIZE = 0.3  # of the GOSPA cutoff; at the default of 1 m, a person's depth
_DEFAULT_STAY = 60.0  # seconds, about that of someone who crosses a hall


@dataclass(frozen=True, eq=False)
class Target:
    """One labelled target, or all whose names match a pattern."""

    id: str  # a name, or a pattern such as tag*
    weight: float  # in the planner's objective
    prior: tuple[Array, Array] | None  # mean and covariance; None takes the scenario's
    max_error: float | None  # metres
    corrections: Corrections  # its own offsets and height, as if it were the only target
    motion: Motion | None = None  # None takes the scenario's
    forget_after: int | None = None  # steps; None takes the scenario's
    is_pattern: bool = False  # its targets come and go
    battery: int | None = None  # the radio slots that it can use in all; per target, for a pattern
    budget: int | None = None  # the slots that it can use in any window of `horizon` steps

    @property
    def is_metered(self) -> bool:
        return self.battery is not None or self.budget is not None


@dataclass(frozen=True, eq=False)
class Targets:
    """What a scenario says of several targets."""

    listed: tuple[Target, ...]  # none, if they are unlabelled
    count: float  # the mean number present, of those that are unlabelled or match a pattern
    stay: float  # the mean time that one of those spends in the area, in seconds
    cutoff: float  # GOSPA's, in metres
    size: float  # metres; two centres cannot stay nearer than this

    @property
    def expected(self) -> float:
        """The number of targets to search for. It is at least 1, so that a rare one is found."""
        return max(self.count, 1.0)

    @property
    def turnover(self) -> float:
        """The seconds in which `expected` new targets are taken to arrive.

        It is capped, because a new target may come at any time, however long targets stay.
        """
        return min(self.stay, _DEFAULT_STAY)

    @property
    def is_unlabelled(self) -> bool:
        return not self.listed

    @cached_property
    def has_patterns(self) -> bool:
        """Whether a pattern, such as `tag*`, admits targets that are not known beforehand."""
        return any(target.is_pattern for target in self.listed)

    @cached_property
    def _named(self) -> dict[str, Target]:
        """The targets by each spelling of their ids. A pattern like `cart[3]` may be a name too."""
        named = [target for target in self.listed if not target.is_pattern]
        bracketed = [target for target in self.listed if target.is_pattern and "[" in target.id]
        by_spelling = {}
        for spell in (loosely, topic_token, str):  # Later entries win: exact ids, and plain names.
            for target in bracketed + named:
                by_spelling[spell(target.id)] = target
        return by_spelling

    @cached_property
    def _patterns(self) -> list[Target]:
        """The targets whose ids can match other names. The name `tag [12]` also matches `tag 1`."""
        return [
            target if target.is_pattern else replace(target, is_pattern=True)
            for target in self.listed
            if target.is_pattern or "[" in target.id
        ]

    def find(self, name: str) -> tuple[str, Target] | None:
        """Return the canonical name and the settings for a label, or None if no target matches."""
        if target := self._named.get(name) or self._named.get(loosely(name)):
            return target.id, target
        if _fits_a_topic(name):
            for matches in (fnmatchcase, matches_as_text):
                for pattern in self._patterns:
                    if matches(name, pattern.id):
                        return name, pattern
        return None

    def name_of(self, label: str) -> str:
        """Return the canonical name for a label, or the label itself if no target matches."""
        match = self.find(label)
        return match[0] if match else label


def _fits_a_topic(name: str) -> bool:
    return bool(name) and name.isprintable() and len(topic_token(name)) <= _MAX_NAME_LENGTH


def read_targets(root: Entry, motion: Motion, area: Array | None) -> Targets | None:
    """Read `targets`, `population` and `gospa_cutoff`. Returns None for a single target."""
    entry = root["targets"]
    population = root["population"].allow("count", "stay", "size")
    if not entry:
        if unused := population or root["gospa_cutoff"]:
            raise unused.error("is for several targets; add targets")
        return None
    if entry.is_list:
        listed = _read_listed(root, motion, area)
    else:
        entry.choice(["unlabelled", "unlabeled"])
        listed = ()
    cutoff = root["gospa_cutoff"].number(1.0, least=1e-6)
    default_stay = inf if listed else _DEFAULT_STAY
    return Targets(
        listed=listed,
        count=population["count"].number(_DEFAULT_COUNT, least=1e-3, most=MAX_TARGETS),
        stay=population["stay"].number(default_stay, least=motion.dt, most=inf),
        cutoff=cutoff,
        size=population["size"].number(_DEFAULT_SIZE * cutoff, least=0, most=1e6),
    )


def _read_listed(root: Entry, motion: Motion, area: Array | None) -> tuple[Target, ...]:
    entry = root["targets"]
    if not 0 < len(entry.value) <= MAX_TARGETS:
        raise entry.error(f"list from 1 to {MAX_TARGETS} targets; a pattern such as tag* is one")
    listed: dict[str, Target] = {}
    motions: dict[str, Motion | None] = {}  # Targets with equal `motion` sections share one model.
    for item in entry.items():
        target = _read_target(item, root, motion, area)
        if target.motion and not target.motion.odometry:
            shared = motions.setdefault(repr(item["motion"].value), target.motion)
            target = replace(target, motion=shared)
        key = target.id if target.is_pattern else topic_token(target.id)
        if key in listed:
            raise item["id"].error("is used twice, or is spelt like another in topics; rename it")
        listed[key] = target
    return tuple(listed.values())


def _read_target(item: Entry, root: Entry, motion: Motion, area: Array | None) -> Target:
    """Read one item of `targets`: a mapping, or just an id."""
    if not isinstance(item.value, dict):
        item = Entry({"id": item.value}, item.source, item.key, item.line)
    item.allow(
        *("id", "weight", "prior", "max_error", "offset", "height", "motion", "forget_after"),
        *("odometry", "battery", "budget"),
    )
    name = item["id"].text()
    if not _fits_a_topic(name):
        raise item["id"].error(
            f"is no name for a topic; give at most {_MAX_NAME_LENGTH} plain characters"
        )
    target_motion = read_target_motion(item["motion"], root["motion"]) if item["motion"] else None
    if target_motion and motion.has_robot_states:
        target_motion = with_robot_states(target_motion, item["motion"])
    if item["odometry"]:
        topic = (
            DEFAULT_ODOMETRY_TOPIC
            if is_pattern(name)
            else f"{topic_token(name)}/{DEFAULT_ODOMETRY_TOPIC}"
        )
        target_motion = as_robot(target_motion or motion, item["odometry"], topic)
    prior = read_prior(item["prior"], motion, None) if item["prior"] else None
    if target_motion and area is not None and not (prior or root["prior"]):
        # The prior that the area implies has a speed that depends on the motion model.
        prior = read_prior(root["prior"], target_motion, area)
    forget_seconds = item["forget_after"].number(motion.dt, least=motion.dt)
    # An id such as `tag [12]` is a name, unless `forget_after` shows that it is meant as a pattern.
    is_meant_as_pattern = "[" in name and bool(item["forget_after"])
    target = Target(
        id=name,
        weight=item["weight"].number(1.0, least=1e-6, most=1e6),
        prior=prior,
        max_error=item["max_error"].number(least=1e-9, most=1e9) if item["max_error"] else None,
        corrections=_read_corrections(item, motion),
        motion=target_motion,
        forget_after=ceil(forget_seconds / motion.dt) if item["forget_after"] else None,
        is_pattern=is_pattern(name) or is_meant_as_pattern,
        battery=item["battery"].integer() if item["battery"] else None,
        budget=item["budget"].integer() if item["budget"] else None,
    )
    if target.forget_after and not target.is_pattern:
        raise item["forget_after"].error("is for a pattern such as tag*; a named target stays")
    return target


def _read_corrections(item: Entry, motion: Motion) -> Corrections:
    """Read a target's `offset` and `height`, as corrections to the scenario's parameters."""
    offsets = item["offset"].allow("range", "rssi")
    corrections = {
        Parameter("offset", key): offsets[key].number(least=-1e6, most=1e6)
        for key in offsets.names()
    }
    if height := item["height"]:
        if motion.dims == 3:
            raise height.error("is for targets in a plane; in space the height is tracked")
        corrections[Parameter("height")] = height.number(least=-1e6, most=1e6) - motion.height
    return corrections


def check_unlabelled(root: Entry, network: Network, area: Array | None) -> None:
    """Check that unlabelled tracks can start: that needs an area, and readings that fix a point."""
    if area is None or len(area) < network.motion.dims:
        raise root["area"].error("give a pair for every axis; unlabelled targets appear within it")
    for sensor in network.catalogue.sensors:
        if sensor.kind_definition.locate is None:
            raise root["targets"].error(
                f"can be unlabelled only if each reading is a whole position, and {sensor.id} is "
                f"of type {sensor.kind}; use position or range_bearing sensors, or list the targets"
            )
