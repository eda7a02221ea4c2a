"""Read and write the maps file that `calibrate` saves beside a scenario.

It is in NumPy's npz format. For S mapped sensors, it holds these arrays:

    version                the format's version
    ids, types             (S,)
    positions, rotations   (S, 3) and (S, 3, 3), each sensor's pose when it was mapped
    grids                  (S, 3), x and y of the first node, and the spacing, in metres
    shapes                 (S, 3), nx, ny and the number of values m
    layers                 each sensor's (4, nx, ny, m) `ErrorMap.layers`, flattened and joined
    visited, visited_grid  optional: `SiteMaps.visited`, as (nx, ny) and (3,)
"""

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
_MAX_BYTES = 256 << 20  # uncompressed; four times what `calibrate` ever writes
_DAMAGE_ERRORS = (  # what a corrupt archive, or arrays of the wrong shape or type, can raise
    BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
)
_REMEDY = "calibrate again, or remove the key maps to track without them"


@dataclass(frozen=True, eq=False)
class SiteMaps:
    """The contents of a maps file. A document in memory may hold one instead of a file's name."""

    sensors: Mapping[str, ErrorMap] = field(default_factory=dict)  # by id
    visited: Floor | None = None  # 1 where targets go, and 0 far from there


def read_maps(entry: Entry) -> SiteMaps:
    """Load the file that the `maps` entry names. Without one, the maps are empty."""
    if not entry:
        return SiteMaps()
    if isinstance(entry.value, SiteMaps):
        return entry.value
    path = named_path(entry)
    try:
        arrays = _read_arrays(path)
        version = int(arrays["version"])
        if version <= VERSION:
            return _maps_from_arrays(arrays)
    except FileNotFoundError:
        raise entry.error(f"{path} is missing; keep it beside the scenario, {_REMEDY}") from None
    except OSError as error:
        raise entry.error(f"{path} cannot be read ({error.strerror or error})") from None
    except _DAMAGE_ERRORS as error:
        raise entry.error(f"{path} is damaged ({error}); restore it, {_REMEDY}") from None
    raise entry.error(f"{path} has version {version}, and this release reads {VERSION}; upgrade")


def with_maps(sensors: Sequence[Sensor], maps: SiteMaps, source: str) -> list[Sensor]:
    """Return the sensors with their error maps attached.

    A map whose sensor has moved, changed or gone is left out, with a warning that names `source`.
    """
    result = list(sensors)
    changed = []
    for index, sensor in enumerate(sensors):
        error_map = maps.sensors.get(sensor.id)
        if error_map is None:
            continue
        is_same_type = error_map.kind == sensor.kind and error_map.layers.shape[3] == sensor.size
        if is_same_type and error_map.holds_at(sensor.position, sensor.rotation):
            result[index] = replace(sensor, error_map=error_map)
        else:
            changed.append(sensor.id)
    gone = sorted(maps.sensors.keys() - {sensor.id for sensor in sensors})
    for names, reason in ((changed, "has moved or changed"), (gone, "is no longer listed")):
        if names:
            logging.getLogger(__name__).warning(
                "%s: maps: a sensor that %s since calibration goes without its map: %s. "
                "Calibrate again to renew the maps.",
                source,
                reason,
                listing(names, 10),
            )
    return result


def packed(maps: SiteMaps) -> bytes:
    """Return the bytes of a maps file. The same maps always give the same bytes."""
    error_maps = maps.sensors.values()
    grids = [[*error_map.corner, error_map.spacing] for error_map in error_maps]
    shapes = [error_map.layers.shape[1:] for error_map in error_maps]
    flat_layers = [error_map.layers.ravel() for error_map in error_maps]
    arrays = {
        "version": np.array(VERSION),
        "ids": np.array(list(maps.sensors), dtype=str),
        "types": np.array([error_map.kind for error_map in error_maps], dtype=str),
        "positions": np.reshape([error_map.position for error_map in error_maps], (-1, 3)),
        "rotations": np.reshape([error_map.rotation for error_map in error_maps], (-1, 3, 3)),
        "grids": np.reshape(grids, (-1, 3)),
        "shapes": np.array(shapes, dtype=int).reshape(-1, 3),
        "layers": np.concatenate([[], *flat_layers], dtype=np.float32),  # There may be none.
    }
    if visited := maps.visited:
        arrays["visited_grid"] = np.array([*visited.corner, visited.side])
        arrays["visited"] = visited.weights.astype(np.float32)
    buffer = BytesIO()
    with ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            member = BytesIO()
            np.save(member, array, allow_pickle=False)
            # A bare ZipInfo has a fixed date, which keeps the bytes reproducible.
            archive.writestr(ZipInfo(f"{name}.npy"), member.getvalue(), ZIP_DEFLATED)
    return buffer.getvalue()


def _read_arrays(path: Path) -> dict[str, Array]:
    with ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError("it is far too large")
        return {  # Reading a member whole checks its CRC. Without pickle, no code can run.
            name.removesuffix(".npy"): np.load(BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }


def _maps_from_arrays(arrays: dict[str, Array]) -> SiteMaps:
    """Rebuild the maps from a file's arrays. Bad ones raise one of `_DAMAGE_ERRORS`."""
    columns = [arrays[name] for name in ("ids", "types", "positions", "rotations", "grids")]
    shapes = arrays["shapes"]
    ends = len(LAYERS) * shapes.prod(axis=1).cumsum()
    flat_layers = np.split(arrays["layers"], ends)[:-1]
    rows = zip(*columns, shapes, flat_layers, strict=True)

    error_maps = {}
    for sensor_id, kind, position, rotation, grid, shape, flat in rows:
        layers = flat.reshape(len(LAYERS), *shape)
        variance_layers = np.delete(layers, OFFSET, axis=0)
        _require(min(shape[:2]) > 1)  # Interpolation needs two nodes on each axis.
        _require((variance_layers >= 0).all() and (np.abs(layers) <= LARGEST).all())
        _require(_is_valid_grid(grid))
        error_maps[str(sensor_id)] = ErrorMap(
            kind=str(kind),
            position=position.reshape(3).astype(float),
            rotation=rotation.reshape(3, 3).astype(float),
            corner=grid[:2],
            spacing=float(grid[2]),
            layers=layers,
        )
    if "visited" not in arrays:
        return SiteMaps(error_maps)

    grid = arrays["visited_grid"]
    weights = arrays["visited"]
    _require(weights.ndim == 2 and 0 <= weights.min() <= weights.max() <= 1)
    _require(_is_valid_grid(grid))
    return SiteMaps(error_maps, Floor(grid[:2], float(grid[2]), weights))


def _is_valid_grid(grid: Array) -> bool:
    return bool(grid.shape == (3,) and np.isfinite(grid).all() and grid[2] > 0)


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise ValueError("it has numbers that are out of range")
