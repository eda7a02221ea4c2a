"""The causes for which a step does not fuse a reading, and their messages for the log."""

from sensorsel_ros.tracking.step import TargetStep

REFUSALS = {
    "outlier": "a reading of {} failed the gate",
    "biased": "{} keeps disagreeing with the other sensors, so it is left out",
    "repeated": "{} repeats one value, which other sensors contradict",
    "zero": "{} sent 0, which is taken for no reply",
    "alone": "{} timed an emission that no other sensor did; if that is usual, check the clocks",
}


def refusals(step: TargetStep) -> set[tuple[str, int]]:
    """Return the cause and the sensor of each reading that a step did not fuse."""
    screened = step.faults.screened
    causes = {("outlier", sensor) for sensor in step.gating.gated}
    for cause, readings in (
        ("biased", screened.biased),
        ("repeated", screened.frozen),
        ("zero", screened.zeros),
        ("alone", step.unpaired_arrivals),
    ):
        for reading in readings:
            causes.add((cause, reading.sensor))
    return causes
