"""The scenario files that ship with the package."""

from pathlib import Path

from sensorsel_ros.model.errors import InputError

DEFAULT_SCENARIO = "jammer.yaml"


def shipped(name: str) -> Path:
    """Return a file of `config/`, in a checkout or under the prefix that holds this package."""
    here = Path(__file__).absolute()
    folders = [parent / "share" / "sensorsel_ros" / "config" for parent in here.parents]
    for folder in [here.resolve().parents[2] / "config", *folders]:
        if (folder / name).is_file():
            return folder / name
    raise InputError(f"config/{name} is missing from this installation; install the package again")
