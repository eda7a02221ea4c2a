"""The maps file that `calibrate` writes beside a scenario: plain arrays in NumPy's npz format."""

import logging
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile, ZipInfo

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array
from sensorsel_ros.common.entry import Entry
from sensorsel_ros.common.errors import listing
from sensorsel_ros.model.effects.error_map import LAYERS, OFFSET, ErrorMap
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.scenario.paths import named_path

VERSION = 1
_MOST_BYTES = 256 << 20  # unpacked; four times what `calibrate` ever writes
_REMEDY = "calibrate again, or remove the key maps to track without them"


@dataclass(frozen=True, eq=False)
class SiteMaps:
    """All that was learnt by place. It may stand in a document in the place of a file's name."""

    sensors: Mapping[str, ErrorMap] = field(default_factory=dict)  # by id
    visited: Floor | None = None  # 1 where targets go, and 0 far from there


def read_maps(entry: Entry) -> SiteMaps:
    """Load the file that an entry names."""
    if isinstance(entry.value, SiteMaps) or not entry:
        return entry.value if entry else SiteMaps()
    path = named_path(entry)
    try:
        arrays = _arrays(path)
        if (version := int(arrays["version"])) <= VERSION:
            return _unpacked(arrays)
    except FileNotFoundError:
        raise entry.error(f"{path} is missing; keep it beside the scenario, {_REMEDY}") from None
    except OSError as error:
        raise entry.error(f"{path} cannot be read ({error.strerror or error})") from None
    except (
        BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise entry.error(f"{path} is damaged ({error}); restore it, {_REMEDY}") from None
    raise entry.error(f"{path} has version {version}, and this release reads {VERSION}; upgrade")


def with_maps(sensors: Sequence[Sensor], maps: SiteMaps, source: str) -> list[Sensor]:
    """Give the sensors their maps, and warn of those that no longer hold."""
    result, changed = list(sensors), []
    for place, sensor in enumerate(sensors):
        if own := maps.sensors.get(sensor.id):
            is_alike = (own.kind, own.layers.shape[3]) == (sensor.kind, sensor.size)
            if is_alike and own.holds_at(sensor.position, sensor.rotation):
                result[place] = replace(sensor, error_map=own)
            else:
                changed.append(sensor.id)
    gone = sorted(maps.sensors.keys() - {sensor.id for sensor in sensors})
    for names, fate in ((changed, "has moved or changed"), (gone, "is no longer listed")):
        if names:
            logging.getLogger(__name__).warning(
                "%s: maps: a sensor that %s since calibration goes without its map: %s. "
                "Calibrate again to renew the maps.",
                *(source, fate, listing(names, 10)),
            )
    return result


def packed(maps: SiteMaps) -> bytes:
    """Return the file's contents, which are the same for the same maps."""
    every = maps.sensors.values()
    arrays = {
        "version": np.array(VERSION),
        "ids": np.array(list(maps.sensors), dtype=str),
        "types": np.array([one.kind for one in every], dtype=str),
        "positions": np.reshape([one.position for one in every], (-1, 3)),
        "rotations": np.reshape([one.rotation for one in every], (-1, 3, 3)),
        "grids": np.reshape([[*one.corner, one.spacing] for one in every], (-1, 3)),
        "shapes": np.array([one.layers.shape[1:] for one in every], dtype=int).reshape(-1, 3),
        "layers": np.concatenate([[], *(one.layers.ravel() for one in every)], dtype=np.float32),
    }
    if visited := maps.visited:
        arrays["visited_grid"] = np.array([*visited.corner, visited.side])
        arrays["visited"] = visited.weights.astype(np.float32)
    buffer = BytesIO()
    with ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            np.save(member := BytesIO(), array, allow_pickle=False)
            archive.writestr(ZipInfo(f"{name}.npy"), member.getvalue(), ZIP_DEFLATED)
    return buffer.getvalue()


def _arrays(path: Path) -> dict[str, Array]:
    with ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise ValueError("it is far too large")
        return {  # Reading a member whole checks its CRC. Without pickle, no code can run.
            name.removesuffix(".npy"): np.load(BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }


def _unpacked(arrays: dict[str, Array]) -> SiteMaps:
    columns = [arrays[name] for name in ("ids", "types", "positions", "rotations", "grids")]
    shapes, sensors, visited = arrays["shapes"], {}, None
    parts = np.split(arrays["layers"], len(LAYERS) * shapes.prod(axis=1).cumsum())[:-1]
    for name, kind, position, rotation, grid, shape, part in zip(
        *columns, shapes, parts, strict=True
    ):
        layers = part.reshape(len(LAYERS), *shape)
        is_sound = min(shape[:2]) > 1 and (np.delete(layers, OFFSET, axis=0) >= 0).all()
        _check(is_sound and (np.abs(layers) <= LARGEST).all(), grid)
        pose = position.reshape(3).astype(float), rotation.reshape(3, 3).astype(float)
        sensors[str(name)] = ErrorMap(str(kind), *pose, grid[:2], float(grid[2]), layers)
    if "visited" in arrays:
        grid, weights = arrays["visited_grid"], arrays["visited"]
        _check(weights.ndim == 2 and 0 <= weights.min() <= weights.max() <= 1, grid)
        visited = Floor(grid[:2], float(grid[2]), weights)
    return SiteMaps(sensors, visited)


def _check(is_sound: bool | np.bool_, grid: Array) -> None:
    if not (is_sound and grid.shape == (3,) and np.isfinite(grid).all() and grid[2] > 0):
        raise ValueError("it has numbers that cannot be")
