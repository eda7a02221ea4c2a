"""`Scenario`, the description of a sensor network that all nodes and verbs share, and its reader.

This module joins the sections, and makes the checks that involve more than one.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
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
from sensorsel_ros.model.sensor import Sensor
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
MAX_LAG_STEPS = 1000  # The tracker keeps every step of the lag, to redo it for a late reading.
MAX_DECISIONS = 2_000_000  # horizon times sensors, which sets the size of a planning problem


@dataclass(frozen=True)
class FusionSettings:
    """The `fusion` section, checked."""

    gate: float | None  # the probability that a good reading passes the outlier gate; None is off
    lag: int  # steps for which a late reading is still fused
    wait: float  # seconds after a step's time at which it closes, even if readings are missing
    lost_after: int  # steps of rejected or absent readings after which the track counts as lost
    forget_after: int  # steps without a reading after which a pattern's target is dropped
    hidden_error: float  # unobservable variance in m^2, added to each axis of what is reported
    learn: bool  # whether the running filter corrects the sensors' parameters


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
    area: Array | None  # (axes, 2), the minimum and maximum of each coordinate
    origin: tuple[float, float, float] | None  # the frame's latitude, longitude and altitude
    targets: Targets | None  # if there are several
    free: Floor | None = None  # the part of the area that is free, unless all of it is
    visited: Floor | None = None  # how much targets prefer each place, by the maps
    corrections: Corrections = field(default_factory=dict)  # a target's, set by `for_target`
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
        motions = {"": self.motion}
        motions.update({target.id: target.motion for target in listed if target.motion})
        return {name: motion.odometry for name, motion in motions.items() if motion.odometry}

    @property
    def plans_links(self) -> bool:
        """Whether plans choose sensor-target pairs. With one target, they only choose sensors."""
        settings = self.selection
        return bool(self.targets and settings.links and settings.method != "all")

    def contains(self, positions: Array) -> Array:
        """Tell which positions (..., dims) lie in the free part of the area."""
        if self.area is None:
            return np.ones(positions.shape[:-1], dtype=bool)
        coordinates = positions[..., : len(self.area)]
        inside = ((coordinates >= self.area[:, 0]) & (coordinates <= self.area[:, 1])).all(axis=-1)
        if self.free is not None:
            inside = inside & (self.free.at(coordinates) > 0)
        return np.asarray(inside)

    def as_tracked(self) -> Scenario:
        """Return the scenario as the filter and the selector model it; see `Sensor.as_tracked`."""
        sensors = self.catalogue.sensors
        if not any(sensor.drift.assumed_share for sensor in sensors):
            return self
        catalogue = Catalogue([sensor.as_tracked() for sensor in sensors])
        return replace(self, network=replace(self.network, catalogue=catalogue))

    def for_target(self, target: Target | None = None) -> Scenario:
        """Return the scenario of one of several targets, as if it were alone."""
        if target and target.prior:
            mean, covariance = target.prior
        else:
            mean, covariance = self.prior_mean, self.prior_covariance
        alone = replace(self, prior_mean=mean, prior_covariance=covariance, targets=None)
        if target is None:
            return alone
        forget_after = target.forget_after or self.fusion.forget_after
        return replace(
            alone,
            network=self.network.moving_by(target.motion or self.motion),
            fusion=replace(self.fusion, forget_after=forget_after),
            corrections=target.corrections,
        )

    def with_selection(self, **changes: Any) -> Scenario:
        """Return a copy with other values for keys of `selection`, checked as in a file."""
        old = self.document["selection"]
        section = Table()
        section.update({key: old[key].value for key in old.names()}, **changes)
        # Errors in a changed key must not point at the file's line.
        lines = getattr(old.value, "lines", {})
        section.lines = {key: line for key, line in lines.items() if key not in changes}
        document = replace(self.document, value={**self.document.value, "selection": section})
        return replace(
            self,
            document=document,
            selection=_read_checked_selection(document, self.network, self.targets),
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
    """Check a whole document, and build its scenario. Raises InputError."""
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
    motion = _read_motion_and_odometry(root)
    area, free = read_area(root["area"], motion)
    targets = read_targets(root, motion, area)
    mean, covariance = _read_default_prior(root, motion, area, targets)
    maps = read_maps(root["maps"])
    network = _read_network(root, motion, maps)
    _warn_of_look_alikes(root.source, network.catalogue.ids)
    if targets:
        _warn_of_look_alikes(root.source, [target.id for target in targets.listed])
    if targets and targets.is_unlabelled:
        check_unlabelled(root, network, area)
    elif network.catalogue.masks:
        raise root["mask" if root["mask"] else "sensors"].error(
            "a mask is for unlabelled targets; to keep a track out of a place, shape the area"
        )
    faults = read_faults(root["faults"], network.catalogue.index)
    if targets and any(fault.kind == "clock_jump" for fault in faults):
        raise root["faults"].error("clock_jump is simulated for one target only; leave it out")
    default_truth_topic = "/tf" if root["truth_frame"] else "ground_truth"
    return Scenario(
        document=root,
        network=network,
        prior_mean=mean,
        prior_covariance=covariance,
        selection=_read_checked_selection(root, network, targets),
        fusion=_read_fusion(root["fusion"], motion.dt),
        faults=faults,
        truth_topic=read_topic(root["truth_topic"], default_truth_topic),
        truth_frame=root["truth_frame"].text("").lstrip("/"),
        messages=read_messages(root["messages"], network.catalogue),
        area=area,
        origin=_read_origin(root["origin"]),
        targets=targets,
        free=free,
        log=_read_log(root["log"]),
        visited=maps.visited if motion.dims > 1 else None,
    )


def _read_motion_and_odometry(root: Entry) -> Motion:
    motion = read_motion(root["motion"])
    if has_robots(root):
        motion = with_robot_states(motion, root["motion"])
    if root["odometry"] and root["targets"]:
        raise root["odometry"].error("is for one target; give each robot its own, under targets")
    return as_robot(motion, root["odometry"]) if root["odometry"] else motion


def _read_default_prior(
    root: Entry, motion: Motion, area: Array | None, targets: Targets | None
) -> tuple[Array, Array]:
    """Return the scenario's prior. It may be omitted if every target has one: the first is used."""
    if targets and not root["prior"] and area is None:
        priors = [target.prior for target in targets.listed if target.prior]
        if priors and len(priors) == len(targets.listed):
            return priors[0]
    return read_prior(root["prior"], motion, area)


def _warn_of_look_alikes(source: str, names: Iterable[str]) -> None:
    for group in look_alikes(names):
        _LOG.warning("%s: %s are spelt alike, and count as several", source, ascii(group))


def _read_log(entry: Entry) -> dict[str, str]:
    entry.allow(*LOG_KEYS)
    return {key: entry[key].text() for key in entry.names()}


def _read_origin(entry: Entry) -> tuple[float, float, float] | None:
    if not entry.allow("latitude", "longitude", "altitude"):
        return None
    return (
        entry["latitude"].number(least=-90, most=90),
        entry["longitude"].number(least=-180, most=180),
        entry["altitude"].number(0.0, least=-1e5, most=1e7),
    )


def _read_network(root: Entry, motion: Motion, maps: SiteMaps) -> Network:
    """Read the sensors with their maps and masks, the interference and the joint noise."""
    joint_entry = root["joint_noise"]
    sensors = read_sensors(root["sensors"], motion, has_joint_noise=bool(joint_entry))
    sensors = with_maps(sensors, maps, root.source)
    if site_mask := read_mask(root["mask"], motion):
        sensors = [_with_mask(sensor, site_mask) for sensor in sensors]
    sources = read_sources(root["interference"], sensors)
    frame = root["frame"].text("map").lstrip("/")
    if not joint_entry:
        return Network.of(frame, motion, sensors, sources, None)

    rows = sum(sensor.size for sensor in sensors)
    if rows > MAX_JOINT_ROWS:
        raise joint_entry.error(f"would have over {MAX_JOINT_ROWS} rows; use interference sources")
    joint_noise = joint_entry.square(rows)
    if fault := symmetry_fault(joint_noise):
        raise joint_entry.error(f"{fault}; mirror it across the diagonal")
    network = Network.of(frame, motion, sensors, sources, symmetric(joint_noise))
    try:
        _ = network.split  # Factoring the noise fails unless it is a covariance.
    except ValueError as error:
        raise joint_entry.error(
            f"with the sensors' own noise it {error}; raise the variances or lower the rest"
        ) from None
    return network


def _with_mask(sensor: Sensor, mask: tuple[Floor, ...]) -> Sensor:
    detection = sensor.detection._replace(mask=sensor.detection.mask + mask)
    return replace(sensor, detection=detection)


def _read_checked_selection(
    root: Entry, network: Network, targets: Targets | None
) -> SelectionSettings:
    """Read the `selection` section, and check it against the sensors and the targets."""
    entry = root["selection"]
    listed = targets.listed if targets else ()
    min_horizon = int(network.leads.max()) + 1  # The slowest sensor must have time to wake.
    settings = read_selection(
        entry, network.catalogue.index, network.motion.given_size, min_horizon
    )
    settings = replace(settings, state_weights=network.motion.padded(settings.state_weights))
    if settings.horizon < min_horizon:
        raise entry["horizon"].error(
            f"ends before the slowest sensor can wake; give at least {min_horizon}"
        )
    _check_links(entry, settings, targets)
    target_has_battery = any(target.battery is not None for target in listed)
    sensor_has_battery = np.isfinite(network.catalogue.battery).any()
    if settings.lifetime and not (target_has_battery or sensor_has_battery):
        raise entry["lifetime"].error("is for batteries, and no sensor has one; give them battery")
    if settings.horizon * len(network.catalogue) > MAX_DECISIONS:
        raise entry["horizon"].error(
            f"times the number of sensors is over {MAX_DECISIONS:,}; shorten it"
        )
    limits_each_target = bool(listed) and all(target.max_error for target in listed)
    constraints = settings.constraints + _reference_constraints(network.catalogue, settings.horizon)
    return replace(settings, limits_each_target=limits_each_target, constraints=constraints)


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


def _reference_constraints(catalogue: Catalogue, horizon: int) -> tuple[Constraint, ...]:
    """Return constraints that keep each TDoA reference awake, as its differences need it."""
    references = {sensor.names.relative_to for sensor in catalogue.sensors}
    names = sorted(name for name in references if name)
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


def _read_fusion(entry: Entry, dt: float) -> FusionSettings:
    entry.allow("gate", "lag", "wait", "lost_after", "hidden_error", "forget_after", "learn")
    is_gate_off = str(entry["gate"].value).lower() in ("off", "no", "false")
    gate = 1.0 if is_gate_off else entry["gate"].number(0.9999, least=0.5, most=1)
    default_lag = min(max(1.0, 3 * dt), 100 * dt)  # a second, within 3 to 100 steps
    lag = entry["lag"].number(default_lag, least=0, most=MAX_LAG_STEPS * dt)
    default_forget_after = max(30.0, 30 * dt)  # 30 seconds, and at least 30 steps
    return FusionSettings(
        gate=gate if gate < 1 else None,
        lag=ceil(lag / dt - 1e-9),  # Rounding must not add a step.
        wait=entry["wait"].number(dt / 4, least=0, most=10 * dt),
        lost_after=entry["lost_after"].integer(5, least=2, most=10_000),
        forget_after=ceil(entry["forget_after"].number(default_forget_after, least=dt) / dt),
        hidden_error=entry["hidden_error"].number(0.0, least=0, most=1e12),
        learn=entry["learn"].flag(default=True),
    )
