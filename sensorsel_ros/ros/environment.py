"""A node's process environment: DDS kept on this machine, ROS's folders, and signals.

It can be imported without rclpy.
"""

import os
import signal
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from tempfile import TemporaryFile

from sensorsel_ros.common.errors import InputError, listing
from sensorsel_ros.scenario.shipped import shipped

_DISCOVERY_VARIABLES = (
    "ROS_STATIC_PEERS",
    "ROS_LOCALHOST_ONLY",
    "ROS_DISCOVERY_SERVER",
    "ROS_SUPER_CLIENT",
    "ROS2_EASY_MODE",
    "FASTDDS_ENVIRONMENT_FILE",
)
_FAST_DDS_PROFILE = "FASTDDS_DEFAULT_PROFILES_FILE"
_FAST_DDS_PROFILES = (_FAST_DDS_PROFILE, "FASTRTPS_DEFAULT_PROFILES_FILE")  # and its old name
_NETWORK_VARIABLES = (
    *_DISCOVERY_VARIABLES,
    *_FAST_DDS_PROFILES,
    "RMW_FASTRTPS_USE_QOS_FROM_XML",
    "CYCLONEDDS_URI",
)
"""The variables by which DDS could be told to reach another host."""

_KILTED = 9  # rclpy's major version


def on_this_machine(environment: Mapping[str, str]) -> dict[str, str]:
    """Return an environment in which DDS neither finds another host nor answers one.

    Sourcing ROS sets a range of SUBNET, or ROS_LOCALHOST_ONLY=0, so neither shows what the user
    wants, and simulated commands must not reach a real robot by default. The user's own DDS
    profile may name peers and interfaces, so ours takes its place.
    """
    local = {name: value for name, value in environment.items() if name not in _NETWORK_VARIABLES}
    local["SKIP_DEFAULT_XML_FILE"] = "1"  # Fast DDS would read a profile in the working folder.
    if local.get("ROS_AUTOMATIC_DISCOVERY_RANGE") != "OFF":
        local["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if local.get("ROS_DISTRO") == "humble":  # With this, it binds to the loopback by itself.
        return {**local, "ROS_LOCALHOST_ONLY": "1"}
    if environment.get("ROS_LOCALHOST_ONLY") == "1":
        local["ROS_LOCALHOST_ONLY"] = "1"
    # Jazzy reads only the old name, and Kilted warns of it.
    profile_variables = (_FAST_DDS_PROFILE,) if _is_kilted_or_later() else _FAST_DDS_PROFILES
    local.update(dict.fromkeys(profile_variables, str(shipped("local_fastdds.xml"))))
    local["CYCLONEDDS_URI"] = str(shipped("local_cyclonedds.xml"))
    return local


def _is_kilted_or_later() -> bool:
    try:
        return int(version("rclpy").partition(".")[0]) >= _KILTED
    except PackageNotFoundError:
        return False


def isolation_warning(environment: Mapping[str, str]) -> str | None:
    """Return a warning if `on_this_machine` overrides the user's settings, or cannot work."""
    local = on_this_machine(environment)
    middleware = environment.get("RMW_IMPLEMENTATION")
    if not middleware:
        from rclpy.utilities import get_rmw_implementation_identifier

        middleware = get_rmw_implementation_identifier()
    if middleware.startswith("rmw_fastrtps"):
        return _fast_dds_warning(environment, local)
    if middleware == "rmw_cyclonedds_cpp":
        return _cyclone_dds_warning(environment, local)
    return (
        f"{middleware} cannot be kept on this machine, so real sensors may obey this run; "
        "give it a ROS_DOMAIN_ID that they do not use, or set "
        "RMW_IMPLEMENTATION=rmw_fastrtps_cpp"
    )


def _fast_dds_warning(environment: Mapping[str, str], local: Mapping[str, str]) -> str | None:
    ignored = [
        name
        for name in _FAST_DDS_PROFILES
        if environment.get(name, "") not in ("", local.get(name))
    ]
    ignored += [path.name for path in Path().glob("DEFAULT_FAST*_PROFILES.xml")]
    return f"to stay on this machine, the nodes ignore {listing(ignored)}" if ignored else None


def _cyclone_dds_warning(environment: Mapping[str, str], local: Mapping[str, str]) -> str | None:
    profile = local.get("CYCLONEDDS_URI")
    if environment.get("CYCLONEDDS_URI") == profile:
        return None
    needed = f"CYCLONEDDS_URI={profile}" if profile else "ROS_LOCALHOST_ONLY=1"
    return (
        "to stay on this machine, the nodes use only the loopback and ignore your "
        f"CYCLONEDDS_URI; other programs need {needed} to see them"
    )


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
    """Return the signals that should stop a process. Under `nohup`, a hang-up is not among them."""
    signals = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signals.append(signal.SIGHUP)
    return signals
