"""Reading the nodes' messages and stopping their processes, for the tests."""

import signal
import struct
import subprocess

import numpy as np

PATIENCE = 180.0  # seconds; it only ends a test that hangs, so it is far above any real wait


def stop(processes):
    """Interrupt processes, and kill any that does not end."""
    for process in processes:
        if process.poll() is None:
            process.send_signal(signal.SIGINT)
    for process in processes:
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def rows_of(cloud):
    """Read a point cloud by hand: the first number of each field, or its text."""
    data = bytes(cloud.data)

    def cell(field, start):
        if field.datatype == field.UINT8:
            return data[start : start + field.count].rstrip(b"\0").decode()
        return struct.unpack_from("<d", data, start)[0]

    starts = range(0, len(data), cloud.point_step)
    return [{f.name: cell(f, start + f.offset) for f in cloud.fields} for start in starts]


def awake(plan, step=0):
    """Return the ids that an activation wakes in one of its steps."""
    return {
        name for name, on in zip(plan.joint_names, plan.points[step].positions, strict=True) if on
    }


def commanded(plans, period):
    """Return the ids awake at each step: the latest plan that covers a step holds."""
    return {
        stamp_of(plan) // period + step: awake(plan, step)
        for plan in plans
        for step in range(len(plan.points))
    }


def place_of(message):
    pose = getattr(message.pose, "pose", message.pose)
    return np.array([pose.position.x, pose.position.y])


def errors(estimates, truths):
    """Return the position errors of the estimates that have a truth of the same stamp."""
    known = {stamp_of(truth): place_of(truth) for truth in truths}
    return [
        np.linalg.norm(place_of(e) - known[stamp_of(e)]) for e in estimates if stamp_of(e) in known
    ]


def is_tracking(estimates, truths, since=0, metres=1.5):
    """Tell whether ten estimates in a row since some index are near the truth and sure of it."""
    recent = estimates[since:][-11:-1]
    found = errors(recent, truths[-40:])
    return (
        len(found) == 10 and max(found) < metres and max(e.pose.covariance[0] for e in recent) < 1
    )
