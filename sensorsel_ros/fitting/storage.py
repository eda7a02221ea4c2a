"""Save and load the learnt file: the fusion node's parameter posterior, as JSON.

    version              the format's version
    site                 a hash of the scenario's parameters, to which the corrections are relative
    figures              the p jointly estimated parameters, each [kind, quantity, sensor, target]
    information, vector  their likelihood in information form, (p, p) and (p,)
    settled              the other corrections, each those four items, a value and a variance

Sensors are named by id, so their order in the scenario may change.
"""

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
    """The file is valid, but was learnt with a scenario whose parameters differ."""


def save(posterior: ParameterPosterior, scenario: Scenario, path: Path) -> None:
    """Write a learnt file atomically, so that a kill or a power cut leaves the old or the new."""

    def as_row(key: Parameter) -> list[Any]:
        sensor = None if key.sensor is None else scenario.sensor_ids[key.sensor]
        return [key.kind, key.quantity, sensor, key.target]

    state = {
        "version": VERSION,
        "site": _fingerprint(scenario),
        "figures": [as_row(key) for key in posterior.open.parameters],
        "information": posterior.open.information.tolist(),
        "vector": posterior.open.vector.tolist(),
        "settled": [
            [*as_row(key), value, variance] for key, (value, variance) in posterior.settled.items()
        ],
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(json.dumps(state))


def load(scenario: Scenario, path: Path) -> ParameterPosterior:
    """Read a learnt file. Raises OtherSiteError for another site's, InputError for a bad one."""
    try:
        state = json.loads(path.read_bytes())
        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}")
        if state["site"] == _fingerprint(scenario):
            return _posterior_from_json(scenario, state)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: not a learnt file of version {VERSION} ({error!r}); "
            "restore it, or move it away to learn anew"
        ) from None
    raise OtherSiteError(
        f"{path}: was learnt with other sensors, positions or parameters than {scenario.source} has"
    )


def _posterior_from_json(scenario: Scenario, state: dict[str, Any]) -> ParameterPosterior:
    """Rebuild what `save` wrote. Bad contents raise one of the errors that `load` catches."""

    def parameter(kind: str, quantity: str, sensor: str | None, target: str | None) -> Parameter:
        if (kind, quantity) not in KINDS or not isinstance(target, str | None):
            raise ValueError(f"it has a {quantity} {kind} of {target}")
        sensor_index = None if sensor is None else scenario.catalogue.index[sensor]
        return Parameter(kind, quantity, sensor_index, target)

    parameters = [parameter(*row) for row in state["figures"]]
    count = len(parameters)
    information = np.array(state["information"], dtype=float).reshape(count, count)
    vector = np.array(state["vector"], dtype=float).reshape(count)
    settled = {parameter(*row[:4]): (float(row[4]), float(row[5])) for row in state["settled"]}
    numbers = [*information.ravel(), *vector, *np.ravel(list(settled.values()))]
    if not np.isfinite(numbers).all() or any(variance <= 0 for _, variance in settled.values()):
        raise ValueError("it has a number that is not finite, or a variance that is not positive")
    posterior = ParameterPosterior(Likelihood(parameters, information, vector), settled)
    posterior.corrections(scenario.network)  # An invalid information matrix raises a ValueError.
    return posterior


def _fingerprint(scenario: Scenario) -> str:
    """Hash the parameters that corrections are added to. Noise, limits and order are left out.

    Stored files hold this hash, so it must stay the same from release to release.
    """

    def rounded(*arrays: Any) -> list[str]:
        # Adding 0.0 turns -0.0 into 0.0.
        return [f"{number + 0.0:.7g}" for array in arrays for number in np.ravel(array)]

    rows = [rounded(scenario.motion.height, scenario.motion.dims)]
    for sensor in scenario.catalogue.sensors:
        parameters = sensor.parameters
        if sensor.kind_definition.is_timed and not parameters[1]:
            # Leave out a clock whose rate error is 0, as the hashes of release 0.3.0 have no clock.
            parameters = parameters[:1]
        numbers = rounded(
            sensor.position,
            sensor.rotation.round(7),
            parameters,
            sensor.parameters_of(Scale),
            sensor.parameters_of(Bias),
        )
        rows.append([sensor.id, sensor.kind, *numbers])
    if scenario.targets:
        for target in scenario.targets.listed:
            for key, value in target.corrections.items():
                rows.append([target.id, key.kind, key.quantity, *rounded(value)])
    return sha256(json.dumps(sorted(rows)).encode()).hexdigest()[:16]
