"""The `sensors` section: sensors listed singly or laid out by the hundred."""

import re
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from math import inf, prod, tau

import numpy as np
from scipy.spatial.transform import Rotation

from sensorsel_ros.common.arrays import NEGLIGIBLE, Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import suggestion
from sensorsel_ros.model.effects import EFFECTS, Effect
from sensorsel_ros.model.error_shapes import Blocked, Shape, Tails
from sensorsel_ros.model.events import MAX_HORIZON
from sensorsel_ros.model.kinds import KINDS, SensorKind
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.names import matches_as_text
from sensorsel_ros.model.sensor import Detection, Drift, Energy, Names, Sensor, topic_token
from sensorsel_ros.scenario.area import read_mask

MAX_SENSORS = 100_000

_KEYS = (
    *("id", "type", "frame", "yaw", "noise", "tails", "drift"),
    *("detection", "falloff", "max_range", "fov", "occlusion", "clutter", "scores", "mask"),
    *("wake", "budget", "battery", "cost", "listens"),
)
_SINGLE_KEYS = ("position", "topic", "own_frame", "alias")
LAYOUT_KEYS = ("grid", "random", "area", "seed", "noise_up_to")
_ANGLES = ("roll", "pitch", "yaw")
_TOPIC = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


def read_topic(entry: Entry, default: str = "") -> str:
    """Read a ROS topic name."""
    topic = entry.text(default)
    if topic and (len(topic) > 200 or not _TOPIC.fullmatch(topic)):
        raise entry.error("is no ROS topic name; use letters, digits and _, as in /uwb/a0/range")
    return topic


def find_sensors(entry: Entry, index: Mapping[str, int], name: str | None = None) -> list[int]:
    """Resolve an id, a pattern such as `north*`, or a list of them, to sensor indices."""
    if name is None and entry.is_list:
        found = [one for item in entry.items() for one in find_sensors(item, index)]
        if not found:
            raise entry.error("is empty; list at least one sensor id")
        return list(dict.fromkeys(found))
    name = entry.text() if name is None else name
    if name in index:
        return [index[name]]
    found = [place for known, place in index.items() if fnmatchcase(known, name)]
    if not found:
        found = [place for known, place in index.items() if matches_as_text(known, name)]
    if not found:
        raise entry.error(f"no sensor is called '{name}'; {suggestion(name, index)}")
    return found


def read_sensors(entry: Entry, motion: Motion, *, has_joint_noise: bool) -> list[Sensor]:
    """Read the `sensors` list, expanding layouts in place."""
    sensors: list[Sensor] = []
    owners: dict[str, str] = {}
    if entry.is_list and len(entry.value) > MAX_SENSORS:
        raise entry.error(f"lists more than {MAX_SENSORS:,} sensors; split the network")
    for item in entry.items():
        sensor = _read_sensor(item, motion, has_joint_noise)
        room = MAX_SENSORS - len(sensors)
        for one in _lay_out(item, sensor, room) if _is_layout(item) else [sensor]:
            names = [("id", one.prefix), ("topic", one.reading_topic.lstrip("/"))]
            if one.names.alias:
                names.append(("alias", f"the alias {one.names.alias}"))
            for key, name in names:
                if name in owners:
                    raise item[key].error(
                        f"'{one.id}' clashes with '{owners[name]}' (both use {name}); "
                        f"give each sensor its own {key}"
                    )
                owners[name] = one.id
            sensors.append(one)
    if not sensors:
        raise entry.error(
            "is missing; list at least one, such as {id: a, type: position, noise: 1}"
        )
    _check_arrivals(entry, [sensor for sensor in sensors if sensor.traits.is_timed])
    return sensors


def _check_arrivals(entry: Entry, timed: list[Sensor]) -> None:
    if len(timed) == 1:
        raise entry.error(f"{timed[0].id} alone times arrivals, which tells nothing; add more")
    if len({one.parameters[0] for one in timed}) > 1:
        raise entry.error("the arrival sensors differ in speed; give all the same")
    own = {one.id: one.names.relative_to for one in timed}
    for name, reference in own.items():
        if reference and own.get(reference, "") not in (None, reference):
            raise entry.error(
                f"{name} is relative_to '{reference}'; name an arrival sensor that is itself "
                "relative to no other"
            )


def _is_layout(entry: Entry) -> bool:
    return bool(entry["grid"] or entry["random"])


def _keys_of(kind: SensorKind) -> list[str]:
    """Return the keys that only some types have, or that an effect brings."""
    effects = [key for effect in EFFECTS if effect.suits(kind) for key in effect.keys]
    return [*kind.keys, *effects, *["blocked"] * kind.has_range]


def _read_sensor(entry: Entry, motion: Motion, has_joint_noise: bool) -> Sensor:
    of_any_type = (key for kind in KINDS.values() for key in _keys_of(kind))
    entry.allow(*_KEYS, *_SINGLE_KEYS, *LAYOUT_KEYS, *of_any_type)
    name = entry["type"].choice(KINDS)
    kind, is_layout = KINDS[name], _is_layout(entry)
    entry.allow(*_KEYS, *_keys_of(kind), *(LAYOUT_KEYS if is_layout else _SINGLE_KEYS))
    size, parameters = kind.read(entry, motion)
    effects = _read_effects(entry, size, motion)
    has_other_noise = has_joint_noise or any(e.least_variance(f).all() for e, f in effects.items())
    is_placed = (
        not kind.linear
        or any(effect.needs_position for effect in effects)
        or any(
            entry[key] for key in ("position", "falloff", "max_range", "fov", "occlusion", *_ANGLES)
        )
    )
    sensor = Sensor(
        id=entry["id"].text("s" if is_layout else None),
        names=_read_names(entry),
        kind=name,
        parameters=parameters,
        position=entry["position"].point() if is_placed and not is_layout else np.full(3, np.nan),
        mounting=_read_mounting(entry),
        noise=entry["noise"].covariance(
            size, 0.0 if has_other_noise else None, definite=not has_other_noise
        ),
        effects=effects,
        shape=Shape(_read_tails(entry["tails"]), _read_blocked(entry["blocked"], entry["drift"])),
        drift=_read_drift(entry["drift"], size, 0.0 if has_other_noise else kind.slow_share),
        detection=_read_detection(entry, motion),
        energy=_read_energy(entry, motion),
        listens=entry["listens"].flag(default=kind.listens),
    )
    if len(topic_token(sensor.id)) > 150:
        raise entry["id"].error("is too long for a topic name; shorten it")
    return sensor


def _read_effects(entry: Entry, size: int, motion: Motion) -> dict[type[Effect], Array]:
    given = [effect for effect in EFFECTS if any(entry[key] for key in effect.keys)]
    figures = {effect: effect.read(entry, size, motion) for effect in given}
    return {effect: own for effect, own in figures.items() if (own != effect.absent).any()}


def _read_names(entry: Entry) -> Names:
    return Names(
        alias=entry["alias"].text("") or None,
        topic=read_topic(entry["topic"]) or None,
        frame=entry["frame"].text("").lstrip("/") or None,
        own_frame=entry["own_frame"].text("").lstrip("/") or None,
        relative_to=entry["relative_to"].text("") or None,
    )


def _read_mounting(entry: Entry) -> Array | None:
    if not any(entry[key] for key in _ANGLES):
        return None
    return Rotation.from_euler("xyz", [entry[key].number(0.0) for key in _ANGLES]).as_matrix()


def _read_drift(entry: Entry, size: int, assumed_share: float) -> Drift:
    if not entry.allow("variance", "time_constant"):
        return Drift(np.zeros(size), 1.0, assumed_share)
    return Drift(entry["variance"].spread(size, least=0), entry["time_constant"].number(least=1e-6))


def _read_detection(entry: Entry, motion: Motion) -> Detection:
    scores = entry["scores"].allow("slope", "middle")
    occlusion = entry["occlusion"].allow("radius", "detection")
    falloff = entry["falloff"].allow("distance", "power")
    return Detection(
        falloff=(
            falloff["distance"].number(None if falloff else inf, least=1e-6),
            falloff["power"].number(2.0, least=0.1, most=100),
        ),
        chance=entry["detection"].number(1.0, least=1e-3, most=1),
        max_range=entry["max_range"].number(inf, least=0),
        fov=min(entry["fov"].number(tau, least=1e-3, most=6.3), tau),
        occlusion=(
            occlusion["radius"].number(None if occlusion else 0.0, least=0, most=1e6),
            occlusion["detection"].number(0.0, least=0, most=1),
        ),
        clutter=entry["clutter"].number(0.0, least=0, most=1e4),
        scores=(scores["slope"].number(), scores["middle"].number()) if scores else (0.0, 0.0),
        mask=read_mask(entry["mask"], motion),
    )


def _read_energy(entry: Entry, motion: Motion) -> Energy:
    return Energy(
        wake=entry["wake"].number(0.0, least=0, most=(MAX_HORIZON - 1) * motion.dt),
        budget=entry["budget"].integer() if entry["budget"] else None,
        battery=entry["battery"].integer() if entry["battery"] else None,
        cost=entry["cost"].number(1.0, least=1e-9, most=1e9),
    )


def _read_tails(entry: Entry) -> Tails:
    if not entry.allow("share", "factor"):
        return Tails()
    return Tails(
        entry["share"].number(least=0, most=0.5), entry["factor"].number(least=1, most=1e3)
    )


def _read_blocked(entry: Entry, drift: Entry) -> Blocked:
    if not entry.allow("excess", "power", "share", "slow"):
        return Blocked()
    slow = entry["slow"].number(0.0, least=0, most=1)
    variance = drift["variance"].items()[:1] if drift["variance"].is_list else [drift["variance"]]
    if slow and not any(first.number(0.0) >= NEGLIGIBLE for first in variance):
        raise entry["slow"].error("follows the drift of the range; give the sensor a drift")
    return Blocked(
        entry["excess"].number(least=0, most=1e6),
        entry["power"].number(1.0, least=0, most=3),
        entry["share"].number(1.0, least=1e-3, most=1),
        slow,
    )


def _lay_out(entry: Entry, pattern: Sensor, room: int) -> list[Sensor]:
    """Place copies of a sensor on a grid or at random. Ids count from 1; x runs fastest."""
    if entry["grid"] and entry["random"]:
        raise entry["random"].error("cannot stand beside grid; keep one of them")
    area = entry["area"].matrix(columns=2)
    if len(area) not in (2, 3) or (area[:, 0] > area[:, 1]).any():
        raise entry["area"].error("give [[x min, x max], [y min, y max]], and z's pair if wanted")
    key = entry["grid"] or entry["random"]
    shape = [item.integer(least=1) for item in (key.items() if entry["grid"] else [key])]
    if prod(shape) > room:
        raise key.error(f"makes more than {MAX_SENSORS:,} sensors; split the network")
    random = np.random.default_rng(entry["seed"].integer(0))
    points = np.zeros((prod(shape), 3))
    if entry["random"]:
        points[:, : len(area)] = random.uniform(area[:, 0], area[:, 1], (len(points), len(area)))
    elif len(shape) != len(area):
        raise key.error(f"give {len(area)} numbers, one for each pair in area")
    else:
        axes = [
            np.linspace(low, high, count) for (low, high), count in zip(area, shape, strict=True)
        ]
        mesh = np.meshgrid(*axes, indexing="ij")
        points[:, : len(area)] = np.stack([axis.ravel(order="F") for axis in mesh], axis=1)
    noises = np.repeat(pattern.noise[None], len(points), axis=0)
    if entry["noise_up_to"]:
        extra = entry["noise_up_to"].spread(pattern.size) - np.diag(pattern.noise)
        if (extra < 0).any():
            raise entry["noise_up_to"].error("is below noise; give the largest variance")
        noises += np.eye(pattern.size) * extra * random.random((len(points), 1, pattern.size))
    return [
        replace(pattern, id=f"{pattern.id}{number}", position=point, noise=noise)
        for number, (point, noise) in enumerate(zip(points, noises, strict=True), 1)
    ]
