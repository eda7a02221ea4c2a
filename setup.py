"""Packaging, for pip and for colcon."""

import os
from pathlib import Path

from setuptools import find_packages, setup

NAME = "sensorsel_ros"
SHARE = f"share/{NAME}"
ROS_MESSAGES = ("std", "geometry", "nav", "sensor", "trajectory", "diagnostic", "visualization")
NODES = ("selector", "fusion", "sensor_field", "player")


def files(pattern: str) -> list[str]:
    return sorted(os.fspath(path) for path in Path().glob(pattern) if path.is_file())


setup(
    name=NAME,
    version="0.4.0",
    description="Sensor selection and fusion for target tracking in large sensor networks",
    long_description=Path(__file__).resolve().with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    maintainer="sensorsel_ros maintainers",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "pages/*.js", "pages/*.css"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (SHARE, ["package.xml"]),
        (f"{SHARE}/launch", files("launch/*.py")),
        (f"{SHARE}/config", files("config/*")),
    ],
    install_requires=[
        "numpy>=1.23.5",
        "scipy>=1.15",  # requirements-ros.txt says why.
        "pyyaml",
        "cvxpy>=1.5.2",
        "rosbags>=0.11.9",
        "lz4>=4.1",
        "backports.zstd>=1.0; python_version < '3.14'",
        "python-dateutil>=2.8.1",
        "tzdata",  # For zoneinfo, where the system has no time zones.
        "matplotlib>=3.5.1",
        "pillow>=9.0",
        "tqdm>=4.57",
        "joblib>=0.17",
        "pymap3d>=2.7",
        "openpyxl>=3.0.9",
    ],
    extras_require={
        "ros": [
            "ros-rclpy[fastrtps]",
            "ros-builtin-interfaces",
            "ros-rcl-interfaces",
            "ros-rosgraph-msgs",
            "ros-std-srvs",
            *(f"ros-{name}-msgs" for name in ROS_MESSAGES),
        ],
        "test": ["pytest", "pytest-xdist", "hypothesis"],
        "dev": [
            *("pytest", "pytest-xdist", "filterpy", "selenium", "ruff", "mypy", "types-PyYAML"),
            *("hypothesis", "build", "setuptools>=64", "twine", "wheel"),
        ],
        "benchmarks": ["filterpy", "gtsam", "selenium", "stonesoup"],
    },
    entry_points={
        "console_scripts": [
            *(f"{name} = {NAME}.programs:{name}" for name in ("sensorsel", *NODES)),
            f"watch_page = {NAME}.programs:watch",  # As watch, it would hide the system's.
        ]
    },
)
