"""Sensor selection and fusion for target tracking.

The names in `__all__` are the library's public surface; every submodule is private. They load on
first use, so that the programs can set the BLAS thread count before NumPy starts.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sensorsel_ros.analysis.smoothing import SmoothedPath
    from sensorsel_ros.api.analysis import Analysis, Run, analyze
    from sensorsel_ros.api.calibration import Calibration, calibrate
    from sensorsel_ros.api.recording import Recording
    from sensorsel_ros.api.selector import Selector
    from sensorsel_ros.api.smoothing import smooth
    from sensorsel_ros.api.tracker import Tracker
    from sensorsel_ros.api.values import Command, Estimate, Track
    from sensorsel_ros.calibration.uncertainty import ParameterEstimate
    from sensorsel_ros.common.errors import InfeasibleError, InputError
    from sensorsel_ros.filtering.information_filter import Belief, predict, update
    from sensorsel_ros.metrics.summary import Summary
    from sensorsel_ros.planning.planner import Plan, evaluate, select
    from sensorsel_ros.planning.problem.build import linear_problem
    from sensorsel_ros.planning.problem.build_joint import make_problem
    from sensorsel_ros.planning.problem.problem import Problem
    from sensorsel_ros.scenario.scenario import Scenario, load_scenario, parse_scenario
    from sensorsel_ros.simulation.run import simulate

__version__ = "0.4.0"
__all__ = [
    "Analysis",
    "Belief",
    "Calibration",
    "Command",
    "Estimate",
    "InfeasibleError",
    "InputError",
    "ParameterEstimate",
    "Plan",
    "Problem",
    "Recording",
    "Run",
    "Scenario",
    "Selector",
    "SmoothedPath",
    "Summary",
    "Track",
    "Tracker",
    "analyze",
    "calibrate",
    "evaluate",
    "linear_problem",
    "load_scenario",
    "make_problem",
    "parse_scenario",
    "predict",
    "select",
    "simulate",
    "smooth",
    "update",
]

_HOMES = {
    "filtering.information_filter": ("Belief", "predict", "update"),
    "common.errors": ("InfeasibleError", "InputError"),
    "scenario.scenario": ("Scenario", "load_scenario", "parse_scenario"),
    "planning.problem.build": ("linear_problem",),
    "planning.problem.build_joint": ("make_problem",),
    "planning.planner": ("Plan", "evaluate", "select"),
    "planning.problem.problem": ("Problem",),
    "analysis.smoothing": ("SmoothedPath",),
    "api.analysis": ("Analysis", "Run", "analyze"),
    "api.calibration": ("Calibration", "calibrate"),
    "calibration.uncertainty": ("ParameterEstimate",),
    "api.recording": ("Recording",),
    "api.selector": ("Selector",),
    "api.smoothing": ("smooth",),
    "api.tracker": ("Tracker",),
    "api.values": ("Command", "Estimate", "Track"),
    "simulation.run": ("simulate",),
    "metrics.summary": ("Summary",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
