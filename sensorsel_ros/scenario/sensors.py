"""The `sensors` section: sensors listed singly, or laid out on a grid or at random."""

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

MAX_SENSORS = 100_000  # It keeps a mistyped layout from exhausting the memory.

# Characters. ROS 2 limits a topic's name to under 256, and a namespace or a suffix may be added.
_MAX_TOPIC_LENGTH = 200
_MAX_ID_LENGTH = 150

_COMMON_KEYS = (
    *("id", "type", "frame", "yaw", "noise", "tails", "drift"),
    *("detection", "falloff", "max_range", "fov", "occlusion", "clutter", "scores", "mask"),
    *("wake", "budget", "battery", "cost", "listens"),
)
_SINGLE_KEYS = ("position", "topic", "own_frame", "alias")  # of a sensor that is listed singly
LAYOUT_KEYS = ("grid", "random", "area", "seed", "noise_up_to")
_ANGLES = ("roll", "pitch", "yaw")
_GEOMETRY_KEYS = ("position", "falloff", "max_range", "fov", "occlusion", *_ANGLES)
_TOPIC = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


def read_topic(entry: Entry, default: str = "") -> str:
    """Read a ROS topic name."""
    topic = entry.text(default)
    if topic and (len(topic) > _MAX_TOPIC_LENGTH or not _TOPIC.fullmatch(topic)):
        raise entry.error("is no ROS topic name; use letters, digits and _, as in /uwb/a0/range")
    return topic


def find_sensors(entry: Entry, index: Mapping[str, int], name: str | None = None) -> list[int]:
    """Resolve an id, a pattern such as `north*`, or a list of them, to sensor indices.

    `index` maps ids to indices. If `name` is given, it is resolved instead of the entry's value,
    and the entry only locates any error.
    """
    if name is None:
        if entry.is_list:
            matches = [sensor for item in entry.items() for sensor in find_sensors(item, index)]
            if not matches:
                raise entry.error("is empty; list at least one sensor id")
            return list(dict.fromkeys(matches))
        name = entry.text()
    if name in index:
        return [index[name]]
    for is_match in (fnmatchcase, matches_as_text):
        matches = [sensor for sensor_id, sensor in index.items() if is_match(sensor_id, name)]
        if matches:
            return matches
    raise entry.error(f"no sensor is called '{name}'; {suggestion(name, index)}")


def read_sensors(entry: Entry, motion: Motion, *, has_joint_noise: bool) -> list[Sensor]:
    """Read the `sensors` list, expanding layouts in place."""
    sensors: list[Sensor] = []
    owners: dict[str, str] = {}  # the id of the sensor that uses each topic and alias
    if entry.is_list and len(entry.value) > MAX_SENSORS:
        raise entry.error(f"lists more than {MAX_SENSORS:,} sensors; split the network")
    for item in entry.items():
        template = _read_sensor(item, motion, has_joint_noise)
        if _is_layout(item):
            new_sensors = _lay_out(item, template, max_count=MAX_SENSORS - len(sensors))
        else:
            new_sensors = [template]
        for sensor in new_sensors:
            _claim_names(item, sensor, owners)
        sensors += new_sensors
    if not sensors:
        raise entry.error(
            "is missing; list at least one, such as {id: a, type: position, noise: 1}"
        )
    _check_arrivals(entry, [sensor for sensor in sensors if sensor.kind_definition.is_timed])
    return sensors


def _claim_names(entry: Entry, sensor: Sensor, owners: dict[str, str]) -> None:
    """Add a sensor's topics and alias to `owners`, and raise an InputError if any is taken."""
    names = [("id", sensor.prefix), ("topic", sensor.reading_topic.lstrip("/"))]
    if sensor.names.alias:
        names.append(("alias", f"the alias {sensor.names.alias}"))
    for key, name in names:
        if name in owners:
            raise entry[key].error(
                f"'{sensor.id}' clashes with '{owners[name]}' (both use {name}); "
                f"give each sensor its own {key}"
            )
        owners[name] = sensor.id


def _check_arrivals(entry: Entry, timed: list[Sensor]) -> None:
    """Check that the `arrival` sensors can form time differences (TDoA)."""
    if len(timed) == 1:
        raise entry.error(f"{timed[0].id} alone times arrivals, which tells nothing; add more")
    speeds = {sensor.parameters[0] for sensor in timed}
    if len(speeds) > 1:
        raise entry.error("the arrival sensors differ in speed; give all the same")
    reference_of = {sensor.id: sensor.names.relative_to for sensor in timed}
    independent = {name for name, reference in reference_of.items() if reference in (None, name)}
    for name, reference in reference_of.items():
        if reference and reference not in independent:
            raise entry.error(
                f"{name} is relative_to '{reference}'; name an arrival sensor that is itself "
                "relative to no other"
            )


def _is_layout(entry: Entry) -> bool:
    return bool(entry["grid"] or entry["random"])


def _keys_of(kind: SensorKind) -> list[str]:
    """Return the keys that a sensor type allows beyond the common ones, with its effects' keys."""
    keys = list(kind.keys)
    for effect in EFFECTS:
        if effect.suits(kind):
            keys += effect.keys
    if kind.has_range:
        keys.append("blocked")
    return keys


def _read_sensor(entry: Entry, motion: Motion, has_joint_noise: bool) -> Sensor:
    """Read one item of the list. For a layout, this is the template that all its sensors copy."""
    # A misspelt key is reported first, as it may be `type` itself.
    keys_of_any_type = (key for kind in KINDS.values() for key in _keys_of(kind))
    entry.allow(*_COMMON_KEYS, *_SINGLE_KEYS, *LAYOUT_KEYS, *keys_of_any_type)
    name = entry["type"].choice(KINDS)
    kind = KINDS[name]
    is_layout = _is_layout(entry)
    entry.allow(*_COMMON_KEYS, *_keys_of(kind), *(LAYOUT_KEYS if is_layout else _SINGLE_KEYS))
    size, parameters = kind.read(entry, motion)
    effects = _read_effects(entry, size, motion)
    # `noise` may be absent or singular if something else gives every value a variance.
    has_other_noise = has_joint_noise or any(
        effect.least_variance(values).all() for effect, values in effects.items()
    )
    needs_position = (
        not kind.linear
        or any(effect.needs_position for effect in effects)
        or any(entry[key] for key in _GEOMETRY_KEYS)
    )
    reads_position = needs_position and not is_layout  # A layout places its sensors itself.
    sensor = Sensor(
        id=entry["id"].text("s" if is_layout else None),
        names=_read_names(entry),
        kind=name,
        parameters=parameters,
        position=entry["position"].point() if reads_position else np.full(3, np.nan),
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
    if len(topic_token(sensor.id)) > _MAX_ID_LENGTH:
        raise entry["id"].error("is too long for a topic name; shorten it")
    return sensor


def _read_effects(entry: Entry, size: int, motion: Motion) -> dict[type[Effect], Array]:
    """Return the parameters (p, size) of each error effect that changes the sensor's readings."""
    effects = {}
    for effect in EFFECTS:
        if any(entry[key] for key in effect.keys):
            parameters = effect.read(entry, size, motion)
            if (parameters != effect.absent).any():
                effects[effect] = parameters
    return effects


def _read_names(entry: Entry) -> Names:
    return Names(
        alias=entry["alias"].text("") or None,
        topic=read_topic(entry["topic"]) or None,
        frame=entry["frame"].text("").lstrip("/") or None,
        own_frame=entry["own_frame"].text("").lstrip("/") or None,
        relative_to=entry["relative_to"].text("") or None,
    )


def _read_mounting(entry: Entry) -> Array | None:
    """Return the rotation (3, 3) of `roll`, `pitch` and `yaw`, or None if none is given."""
    if not any(entry[key] for key in _ANGLES):
        return None
    return Rotation.from_euler("xyz", [entry[key].number(0.0) for key in _ANGLES]).as_matrix()


def _read_drift(entry: Entry, size: int, assumed_share: float) -> Drift:
    """Read `drift`. Without it, a tracker treats `assumed_share` of the noise as drift."""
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
        fov=min(entry["fov"].number(tau, least=1e-3, most=6.3), tau),  # 2 pi may be rounded up.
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
    """Read `blocked`, the NLOS model of a range. Its `slow` share needs the sensor's `drift`."""
    if not entry.allow("excess", "power", "share", "slow"):
        return Blocked()
    slow = entry["slow"].number(0.0, least=0, most=1)
    variance = drift["variance"]
    # The range is the first of a sensor's values.
    range_variances = variance.items()[:1] if variance.is_list else [variance]
    if slow and not any(item.number(0.0) >= NEGLIGIBLE for item in range_variances):
        raise entry["slow"].error("follows the drift of the range; give the sensor a drift")
    return Blocked(
        entry["excess"].number(least=0, most=1e6),
        entry["power"].number(1.0, least=0, most=3),
        entry["share"].number(1.0, least=1e-3, most=1),
        slow,
    )


def _lay_out(entry: Entry, template: Sensor, max_count: int) -> list[Sensor]:
    """Place copies of a sensor on a grid or at random. Ids count from 1; x runs fastest."""
    if entry["grid"] and entry["random"]:
        raise entry["random"].error("cannot stand beside grid; keep one of them")
    area = entry["area"].matrix(columns=2)
    dims = len(area)
    if dims not in (2, 3) or (area[:, 0] > area[:, 1]).any():
        raise entry["area"].error("give [[x min, x max], [y min, y max]], and z's pair if wanted")
    size_entry = entry["grid"] or entry["random"]
    size_items = size_entry.items() if entry["grid"] else [size_entry]
    shape = [item.integer(least=1) for item in size_items]
    count = prod(shape)
    if count > max_count:
        raise size_entry.error(f"makes more than {MAX_SENSORS:,} sensors; split the network")

    random = np.random.default_rng(entry["seed"].integer(0))
    points = np.zeros((count, 3))
    if entry["random"]:
        points[:, :dims] = random.uniform(area[:, 0], area[:, 1], (count, dims))
    elif len(shape) == dims:
        points[:, :dims] = _grid_points(area, shape)
    else:
        raise size_entry.error(f"give {dims} numbers, one for each pair in area")

    noises = np.repeat(template.noise[None], count, axis=0)
    if entry["noise_up_to"]:  # Each variance is uniform between `noise` and this.
        extra = entry["noise_up_to"].spread(template.size) - np.diag(template.noise)
        if (extra < 0).any():
            raise entry["noise_up_to"].error("is below noise; give the largest variance")
        noises += np.eye(template.size) * extra * random.random((count, 1, template.size))
    return [
        replace(template, id=f"{template.id}{number}", position=point, noise=noise)
        for number, (point, noise) in enumerate(zip(points, noises, strict=True), 1)
    ]


def _grid_points(area: Array, shape: list[int]) -> Array:
    """Return the nodes (count, dims) of a grid that spans an area (dims, 2), with x fastest."""
    axes = [np.linspace(low, high, count) for (low, high), count in zip(area, shape, strict=True)]
    mesh = np.meshgrid(*axes, indexing="ij")
    return np.stack([axis.ravel(order="F") for axis in mesh], axis=1)
