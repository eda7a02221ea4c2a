"""Why a step did not fuse a reading, in words for the log."""

from sensorsel_ros.tracking.step import Step

REFUSALS = {
    "outlier": "a reading of {} failed the gate",
    "biased": "{} keeps disagreeing with the other sensors, so it is left out",
    "repeated": "{} repeats one value, which other sensors contradict",
    "zero": "{} sent 0, which is taken for no reply",
    "alone": "{} timed an emission that no other sensor did; if that is usual, check the clocks",
}


def refusals(step: Step | None) -> set[tuple[str, int]]:
    """Return the cause and the sensor of each reading that a step did not fuse."""
    if step is None:
        return set()
    screened = step.screened
    kinds = {"biased": screened.biased, "repeated": screened.stale, "zero": screened.zeros}
    kinds["alone"] = list(step.alone)
    found = {(cause, reading.sensor) for cause, readings in kinds.items() for reading in readings}
    return found | {("outlier", sensor) for sensor in step.fused.gated}
