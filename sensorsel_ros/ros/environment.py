"""What nodes take from their process's surroundings. It needs no rclpy."""

import os
import signal
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryFile

from sensorsel_ros.model.errors import InputError

_WAYS_OUT = ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "ROS_LOCALHOST_ONLY")


def on_this_machine(environment: Mapping[str, str]) -> dict[str, str]:
    """Return an environment in which nodes find no other host.

    Sourcing ROS sets a range of SUBNET, or ROS_LOCALHOST_ONLY=0, so neither shows what the user
    wants, and simulated commands must not reach a real robot by default.
    """
    result = {name: value for name, value in environment.items() if name not in _WAYS_OUT}
    if result.get("ROS_AUTOMATIC_DISCOVERY_RANGE") != "OFF":
        result["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if result.get("ROS_DISTRO") == "humble" or environment.get("ROS_LOCALHOST_ONLY") == "1":
        result["ROS_LOCALHOST_ONLY"] = "1"  # Humble knows no other way.
    return result


def ros_home() -> Path:
    return Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser()


def check_log_folder() -> None:
    """Raise InputError if ROS could not write its logs, which it cannot start without."""
    folder = Path(os.environ.get("ROS_LOG_DIR") or ros_home() / "log").expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: ROS cannot write its logs there ({error.strerror}); "
            "set ROS_HOME or ROS_LOG_DIR to a folder that you may write to"
        ) from None


def stop_signals() -> list[signal.Signals]:
    """Return the signals that ask us to stop. Under `nohup`, a hang-up is not one of them."""
    is_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *[signal.SIGHUP] * (not is_nohup)]
