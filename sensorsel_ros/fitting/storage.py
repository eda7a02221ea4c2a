"""The learnt file: what the fusion node has learnt, as JSON."""

import json
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.common.files import replacing
from sensorsel_ros.fitting.likelihood import Likelihood
from sensorsel_ros.fitting.parameter_posterior import ParameterPosterior
from sensorsel_ros.fitting.parameters import KINDS
from sensorsel_ros.model.corrections import Parameter
from sensorsel_ros.model.effects.bias import Bias, Scale
from sensorsel_ros.scenario.scenario import Scenario

VERSION = 1


class OtherSiteError(InputError):
    """The file is sound, but it corrects other figures than the scenario's."""


def save(posterior: ParameterPosterior, scenario: Scenario, path: Path) -> None:
    """Write it, so that a kill or a power cut leaves the old file or the new one."""

    def named(key: Parameter) -> list[Any]:
        sensor = None if key.sensor is None else scenario.sensor_ids[key.sensor]
        return [key.kind, key.quantity, sensor, key.target]

    state = {
        "version": VERSION,
        "site": _fingerprint(scenario),
        "figures": [named(key) for key in posterior.open.parameters],
        "information": posterior.open.information.tolist(),
        "vector": posterior.open.vector.tolist(),
        "settled": [[*named(key), *one] for key, one in posterior.settled.items()],
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(json.dumps(state))


def load(scenario: Scenario, path: Path) -> ParameterPosterior:
    """Read a learnt file. Raises InputError, or OtherSiteError."""
    try:
        state = json.loads(path.read_bytes())
        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}")
        if state["site"] == _fingerprint(scenario):
            return _restored(scenario, state)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: not a learnt file of version {VERSION} ({error!r}); "
            "restore it, or move it away to learn anew"
        ) from None
    raise OtherSiteError(
        f"{path}: was learnt with other sensors, positions or figures than {scenario.source} has"
    )


def _restored(scenario: Scenario, state: dict[str, Any]) -> ParameterPosterior:
    def figure(kind: str, quantity: str, sensor: str | None, target: str | None) -> Parameter:
        if (kind, quantity) not in KINDS or not isinstance(target, str | None):
            raise ValueError(f"it has a {quantity} {kind} of {target}")
        place = None if sensor is None else scenario.catalogue.index[sensor]
        return Parameter(kind, quantity, place, target)

    figures = [figure(*row) for row in state["figures"]]
    information = np.array(state["information"], dtype=float).reshape(len(figures), len(figures))
    vector = np.array(state["vector"], dtype=float).reshape(len(figures))
    settled = {figure(*row[:4]): (float(row[4]), float(row[5])) for row in state["settled"]}
    numbers = [*information.ravel(), *vector, *np.ravel(list(settled.values()))]
    if not np.isfinite(numbers).all() or any(variance <= 0 for _, variance in settled.values()):
        raise ValueError("it has numbers that cannot be")
    posterior = ParameterPosterior(Likelihood(figures, information, vector), settled)
    posterior.corrections(scenario.network)  # It raises a ValueError unless the evidence is sound.
    return posterior


def _fingerprint(scenario: Scenario) -> str:
    """Sum up the figures that corrections are added to. Noise, limits and order may change."""

    def rounded(*arrays: Any) -> list[str]:
        return [f"{number + 0.0:.7g}" for array in arrays for number in np.ravel(array)]

    rows = [rounded(scenario.motion.height, scenario.motion.dims)]
    for one in scenario.catalogue.sensors:
        # A clock that keeps time adds nothing, as files of release 0.3.0 have none.
        keeps_time = one.traits.is_timed and not one.parameters[1]
        parameters = one.parameters[:1] if keeps_time else one.parameters
        given = parameters, one.parameters_of(Scale), one.parameters_of(Bias)
        rows.append([one.id, one.kind, *rounded(one.position, one.rotation.round(7), *given)])
    for target in scenario.targets.listed if scenario.targets else ():
        rows += [[target.id, *key[:2], *rounded(v)] for key, v in target.corrections.items()]
    return sha256(json.dumps(sorted(rows)).encode()).hexdigest()[:16]
