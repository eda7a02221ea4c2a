"""The scenario files that ship with the package."""

import os
from pathlib import Path

from sensorsel_ros.common.errors import InputError

DEFAULT_SCENARIO = "jammer.yaml"


def shipped(name: str) -> Path:
    """Return a file of `config/`, in a checkout or under the prefix that holds this package."""
    here = Path(__file__).absolute()
    checkout = here.resolve().parents[2] / "config"
    installed = [parent / "share" / "sensorsel_ros" / "config" for parent in here.parents]
    for folder in [checkout, *installed]:
        if (folder / name).is_file():
            return folder / name
    raise InputError(f"config/{name} is missing from this installation; install the package again")


def shipped_scenarios() -> dict[str, Path]:
    """Return the paths of the shipped scenarios, by their bare names."""
    paths = sorted(shipped(DEFAULT_SCENARIO).parent.glob("*.yaml"))
    return {path.stem: path for path in paths if path.name != "nodes.yaml"}


def find_scenario(name: str) -> str:
    """Resolve a bare name, such as `tags`, to a shipped scenario. A path is returned unchanged.

    An existing file of that name takes precedence. A folder does not, as it may well be a bag that
    was recorded with that scenario.
    """
    path = Path(name)
    is_bare_name = name == path.stem
    if not is_bare_name or (os.path.lexists(path) and not path.is_dir()):
        return name
    scenarios = shipped_scenarios()
    if name not in scenarios:
        raise InputError(
            f"{name}: is neither a file nor a shipped scenario; give a path, or one of: "
            + ", ".join(scenarios)
        )
    return str(scenarios[name])
