"""The scenario file: one description of a network for every node and verb."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil, inf
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.common.arrays import Array, symmetric, symmetry_fault
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.corrections import Corrections
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.names import look_alikes
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.noise import MAX_JOINT_ROWS
from sensorsel_ros.model.odometry import Odometry
from sensorsel_ros.scenario.area import read_area, read_mask
from sensorsel_ros.scenario.faults import Fault, read_faults
from sensorsel_ros.scenario.interference import read_sources
from sensorsel_ros.scenario.maps_file import SiteMaps, read_maps, with_maps
from sensorsel_ros.scenario.messages import MessageFormat, read_messages
from sensorsel_ros.scenario.motion import read_motion
from sensorsel_ros.scenario.odometry import as_robot, has_robots, with_robot_states
from sensorsel_ros.scenario.prior import read_prior
from sensorsel_ros.scenario.selection import Constraint, SelectionSettings, read_selection
from sensorsel_ros.scenario.sensors import read_sensors, read_topic
from sensorsel_ros.scenario.shipped import find_scenario
from sensorsel_ros.scenario.targets import Target, Targets, check_unlabelled, read_targets
from sensorsel_ros.scenario.yaml_file import Table, read_yaml

_LOG = logging.getLogger(__name__)

VERSION = 1
LOG_KEYS = (
    *("sheet", "line", "columns", "where", "skip"),
    "odometry",
    *("truth", "truth_sheet", "truth_line", "truth_columns", "truth_where"),
)
MAX_LAG_STEPS = 1000
MAX_DECISIONS = 2_000_000


@dataclass(frozen=True)
class FusionSettings:
    """The `fusion` section, checked."""

    gate: float | None  # the share of good readings that pass; None lets all pass
    lag: int  # steps for which a late reading is still fused
    wait: float  # seconds after a step's time at which it closes without its stragglers
    lost_after: int  # steps of rejected or absent readings after which the track counts as lost
    forget_after: int  # steps without a reading after which a pattern's target is dropped
    hidden_error: float  # m^2 on each axis, that no reading can show; added to what is reported
    learn: bool  # whether the running filter corrects the sensors' figures


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario. Make one with `load_scenario` or `parse_scenario`."""

    document: Entry
    network: Network
    prior_mean: Array  # (n,)
    prior_covariance: Array  # (n, n)
    selection: SelectionSettings
    fusion: FusionSettings
    faults: tuple[Fault, ...]
    truth_topic: str
    truth_frame: str  # the target's frame, if the truth is on tf; may be empty
    messages: Mapping[str, MessageFormat]  # by topic
    area: Array | None  # (axes, 2), the least and most that the position can be
    origin: tuple[float, float, float] | None  # latitude, longitude and altitude of the frame's
    targets: Targets | None  # if there are several
    free: Floor | None = None  # the part of the area that is free, unless all of it is
    visited: Floor | None = None  # how much targets prefer each place, by the maps
    corrections: Corrections = field(default_factory=dict)  # one of several targets' own figures
    log: Mapping[str, str] = field(default_factory=dict)  # how to read tables, by `LOG_KEYS`

    @property
    def source(self) -> str:
        """The file that it came from."""
        return self.document.source

    @cached_property
    def motion(self) -> Motion:
        return self.network.motion

    @cached_property
    def catalogue(self) -> Catalogue:
        return self.network.catalogue

    @property
    def sensor_ids(self) -> tuple[str, ...]:
        return self.catalogue.ids

    @cached_property
    def robots(self) -> dict[str, Odometry]:
        """Each robot's odometry, by its id or pattern. That of a single target is under ""."""
        listed = self.targets.listed if self.targets else ()
        motions = {"": self.motion} | {one.id: one.motion for one in listed if one.motion}
        return {name: motion.odometry for name, motion in motions.items() if motion.odometry}

    @property
    def plans_links(self) -> bool:
        """Whether a plan says who ranges to whom. A lone target's links are just its sensors."""
        settings = self.selection
        return bool(self.targets and settings.links and settings.method != "all")

    def contains(self, positions: Array) -> Array:
        """Tell which positions (..., dims) lie in the free part of the area."""
        if self.area is None:
            return np.ones(positions.shape[:-1], dtype=bool)
        own = positions[..., : len(self.area)]
        inside = ((own >= self.area[:, 0]) & (own <= self.area[:, 1])).all(axis=-1)
        return np.asarray(inside if self.free is None else inside & (self.free.at(own) > 0))

    def as_tracked(self) -> Scenario:
        """Return what a running filter and selector assume; see `Sensor.as_tracked`."""
        sensors = self.catalogue.sensors
        if not any(sensor.drift.assumed_share for sensor in sensors):
            return self
        catalogue = Catalogue([sensor.as_tracked() for sensor in sensors])
        return replace(self, network=replace(self.network, catalogue=catalogue))

    def for_target(self, target: Target | None = None) -> Scenario:
        """Return the scenario of one of several targets, as if it were alone."""
        mean, covariance = (target and target.prior) or (self.prior_mean, self.prior_covariance)
        alone = replace(self, prior_mean=mean, prior_covariance=covariance, targets=None)
        if target is None:
            return alone
        return replace(
            alone,
            network=self.network.moving_by(target.motion or self.motion),
            fusion=replace(
                self.fusion, forget_after=target.forget_after or self.fusion.forget_after
            ),
            corrections=target.corrections,
        )

    def with_selection(self, **changes: Any) -> Scenario:
        """Return a copy with other values for keys of `selection`, checked as in a file."""
        old = self.document["selection"]
        section = Table()
        section.update({key: old[key].value for key in old.names()}, **changes)
        lines = getattr(old.value, "lines", {})
        section.lines = {key: line for key, line in lines.items() if key not in changes}
        document = replace(self.document, value={**self.document.value, "selection": section})
        return replace(
            self, document=document, selection=_selection(document, self.network, self.targets)
        )


def load_scenario(path: str | Path) -> Scenario:
    """Read and check a scenario file. Raises InputError, naming the key at fault.

    A string may also be the bare name of a shipped scenario.
    """
    if isinstance(path, str):
        path = find_scenario(path)
    return read_scenario(Entry(read_yaml(Path(path)), str(path)))


def parse_scenario(document: Mapping[str, Any], source: str = "scenario") -> Scenario:
    """Check a scenario given as dicts and lists, laid out as in the file."""
    return read_scenario(Entry(dict(document), source))


def read_scenario(root: Entry) -> Scenario:
    if not isinstance(root.value, dict):
        raise root.error("is no scenario; it needs the keys motion, prior and sensors")
    if root["version"].integer(VERSION, least=1) > VERSION:
        raise root["version"].error(f"this release reads version {VERSION}; upgrade sensorsel_ros")
    root.allow(
        *("version", "frame", "truth_topic", "motion", "prior", "sensors", "interference"),
        *("area", "origin", "joint_noise", "selection", "fusion", "faults"),
        *("truth_frame", "messages", "targets", "population", "gospa_cutoff", "maps", "mask"),
        *("log", "odometry"),
    )
    motion = _motion(root)
    area, free = read_area(root["area"], motion)
    targets = read_targets(root, motion, area)
    own = [target.prior for target in targets.listed] if targets else []
    needs_none = own and all(own) and not root["prior"] and area is None
    mean, covariance = (needs_none and own[0]) or read_prior(root["prior"], motion, area)
    maps = read_maps(root["maps"])
    network = _network(root, motion, maps)
    for names in (network.catalogue.ids, [one.id for one in targets.listed] if targets else []):
        for group in look_alikes(names):
            _LOG.warning("%s: %s are spelt alike, and count as several", root.source, ascii(group))
    if targets and targets.is_unlabelled:
        check_unlabelled(root, network, area)
    elif network.catalogue.masks:
        raise root["mask" if root["mask"] else "sensors"].error(
            "a mask is for unlabelled targets; to keep a track out of a place, shape the area"
        )
    faults = read_faults(root["faults"], network.catalogue.index)
    if targets and any(fault.kind == "clock_jump" for fault in faults):
        raise root["faults"].error("clock_jump is simulated for one target only; leave it out")
    return Scenario(
        document=root,
        network=network,
        prior_mean=mean,
        prior_covariance=covariance,
        selection=_selection(root, network, targets),
        fusion=_fusion(root["fusion"], motion.dt),
        faults=faults,
        truth_topic=read_topic(
            root["truth_topic"], "/tf" if root["truth_frame"] else "ground_truth"
        ),
        truth_frame=root["truth_frame"].text("").lstrip("/"),
        messages=read_messages(root["messages"], network.catalogue),
        area=area,
        origin=_origin(root["origin"]),
        targets=targets,
        free=free,
        log={key: root["log"][key].text() for key in root["log"].allow(*LOG_KEYS).names()},
        visited=maps.visited if motion.dims > 1 else None,
    )


def _motion(root: Entry) -> Motion:
    motion = read_motion(root["motion"])
    if has_robots(root):
        motion = with_robot_states(motion, root["motion"])
    if root["odometry"] and root["targets"]:
        raise root["odometry"].error("is for one target; give each robot its own, under targets")
    return as_robot(motion, root["odometry"]) if root["odometry"] else motion


def _origin(entry: Entry) -> tuple[float, float, float] | None:
    if not entry.allow("latitude", "longitude", "altitude"):
        return None
    return (
        entry["latitude"].number(least=-90, most=90),
        entry["longitude"].number(least=-180, most=180),
        entry["altitude"].number(0.0, least=-1e5, most=1e7),
    )


def _network(root: Entry, motion: Motion, maps: SiteMaps) -> Network:
    entry = root["joint_noise"]
    sensors = read_sensors(root["sensors"], motion, has_joint_noise=bool(entry))
    sensors = with_maps(sensors, maps, root.source)
    if mask := read_mask(root["mask"], motion):
        sensors = [
            replace(one, detection=one.detection._replace(mask=one.detection.mask + mask))
            for one in sensors
        ]
    sources = read_sources(root["interference"], sensors)
    frame = root["frame"].text("map").lstrip("/")
    if not entry:
        return Network.of(frame, motion, sensors, sources, None)
    rows = sum(sensor.size for sensor in sensors)
    if rows > MAX_JOINT_ROWS:
        raise entry.error(f"would have over {MAX_JOINT_ROWS} rows; use interference sources")
    joint = entry.square(rows)
    if fault := symmetry_fault(joint):
        raise entry.error(f"{fault}; mirror it across the diagonal")
    network = Network.of(frame, motion, sensors, sources, symmetric(joint))
    try:
        _ = network.split
    except ValueError as error:
        raise entry.error(
            f"with the sensors' own noise it {error}; raise the variances or lower the rest"
        ) from None
    return network


def _selection(root: Entry, network: Network, targets: Targets | None) -> SelectionSettings:
    entry, least = root["selection"], int(network.leads.max()) + 1
    settings = read_selection(entry, network.catalogue.index, network.motion.given_size, least)
    settings = replace(settings, state_weights=network.motion.padded(settings.state_weights))
    if settings.horizon < least:
        raise entry["horizon"].error(
            f"ends before the slowest sensor can wake; give at least {least}"
        )
    _check_links(entry, settings, targets)
    has_battery = any(target.battery is not None for target in targets.listed) if targets else False
    if settings.lifetime and not (has_battery or np.isfinite(network.catalogue.battery).any()):
        raise entry["lifetime"].error("is for batteries, and no sensor has one; give them battery")
    if settings.horizon * len(network.catalogue) > MAX_DECISIONS:
        raise entry["horizon"].error(
            f"times the number of sensors is over {MAX_DECISIONS:,}; shorten it"
        )
    is_limited = bool(targets and targets.listed and all(t.max_error for t in targets.listed))
    constraints = settings.constraints + _references_awake(network.catalogue, settings.horizon)
    return replace(settings, limits_each_target=is_limited, constraints=constraints)


def _check_links(entry: Entry, settings: SelectionSettings, targets: Targets | None) -> None:
    if targets is None:
        return
    if not settings.links:
        if metered := [target.id for target in targets.listed if target.is_metered]:
            raise entry["links"].error(
                f"is missing, and the battery or budget of '{metered[0]}' counts exchanges; give it"
            )
    elif targets.is_unlabelled:
        raise entry["links"].error("is for targets that can be addressed by name; list them")
    elif settings.objective != "average":
        raise entry["objective"].error("must be average under links; leave it out")


def _references_awake(catalogue: Catalogue, horizon: int) -> tuple[Constraint, ...]:
    """A difference of arrival times exists only while its reference is on."""
    names = sorted(filter(None, {sensor.names.relative_to for sensor in catalogue.sensors}))
    return tuple(
        Constraint(
            name=f"relative_to {name}",
            sensors=np.array([catalogue.index[name]]),
            coefficients=np.ones((horizon, 1)),
            lower=1,
            upper=inf,
            each_step=True,
        )
        for name in names
    )


def _fusion(entry: Entry, dt: float) -> FusionSettings:
    entry.allow("gate", "lag", "wait", "lost_after", "hidden_error", "forget_after", "learn")
    no_gate = str(entry["gate"].value).lower() in ("off", "no", "false")
    gate = 1.0 if no_gate else entry["gate"].number(0.9999, least=0.5, most=1)
    lag = entry["lag"].number(min(max(1.0, 3 * dt), 100 * dt), least=0, most=MAX_LAG_STEPS * dt)
    return FusionSettings(
        gate=gate if gate < 1 else None,
        lag=ceil(lag / dt - 1e-9),
        wait=entry["wait"].number(dt / 4, least=0, most=10 * dt),
        lost_after=entry["lost_after"].integer(5, least=2, most=10_000),
        forget_after=ceil(entry["forget_after"].number(max(30.0, 30 * dt), least=dt) / dt),
        hidden_error=entry["hidden_error"].number(0.0, least=0, most=1e12),
        learn=entry["learn"].flag(default=True),
    )
