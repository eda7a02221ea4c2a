"""Anchors from a drive, and the verbs on a robot's log."""

import numpy as np
import pytest
import yaml

from scoreboard.yards import RATE, figure_of_eight, rigid_error, yard
from sensorsel_ros import calibrate

SIZE = 20.0


def loops(steps=130, **errors):
    random = np.random.default_rng(0)
    return yard(random, figure_of_eight(random, SIZE, 1.2, steps), SIZE, **errors)


def surveyed(site, known=()):
    for number, sensor in enumerate(site.document["sensors"]):
        sensor["position"] = sensor["position"] if number in known else "unknown"
    fit = calibrate(site.document, [site.recording(has_truth=False)], maps=False)
    sensors = fit.scenario.document.value["sensors"]
    return fit, np.array([sensor["position"][:2] for sensor in sensors])


def deviations(fit):
    stated = [estimate.deviation for estimate in fit.parameters if estimate.kind == "position"]
    return np.linalg.norm(np.reshape(stated, (-1, 3))[:, :2], axis=1)


def test_all_anchors_are_found_in_the_frame_of_the_start_within_their_stated_error():
    site = loops(turn_bias=0.005, range_scale=1.04, mount=(0.4, 0.0))
    fit, positions = surveyed(site)
    x, y, yaw = site.poses[0]
    wanted = (site.anchors - [x, y]) @ [1, 1j] * np.exp(-1j * yaw)
    assert rigid_error(positions, site.anchors) < 0.2
    assert (np.abs(positions @ [1, 1j] - wanted) < 3 * deviations(fit)).all()
    assert not any("straight" in warning for warning in fit.warnings)
    assert fit.scenario.contains(positions).all()
    assert fit.scenario.document.value["odometry"]["mount"] == [0.4, 0]


def test_two_known_anchors_give_the_frame_and_the_metre():
    site = loops(wheel_scale=1.08)
    fit, positions = surveyed(site, known=(0, 2))
    errors = np.linalg.norm(positions - site.anchors, axis=1)
    assert errors[[0, 2]] == pytest.approx(0)
    assert (errors[[1, 3]] < 2 * deviations(fit)).all()
    assert deviations(fit).max() < 0.3  # By the wheels' metre they would be over a metre off.


def test_a_straight_drive_is_said_to_leave_mirror_images():
    along = np.linspace(2, 18, 60 * RATE)
    poses = np.column_stack([along, np.full(len(along), 8.0), np.zeros(len(along))])
    fit, _ = surveyed(yard(np.random.default_rng(0), poses, SIZE))
    assert sum("too straight" in warning for warning in fit.warnings) == 4


def write_log(site, folder):
    folder.mkdir()
    ranges = np.column_stack([site.times, site.ranges])
    np.savetxt(folder / "ranges.csv", ranges, "%.4f", ",", header="time,a0,a1,a2,a3", comments="")
    poses = site.odometry * [1, 100, 100, 180 / np.pi]
    header = "time,x (cm),y (cm),theta (deg)"
    np.savetxt(folder / "wheel_odom.csv", poses, "%.4f", ",", header=header, comments="")


def test_init_finds_a_folders_odometry_and_the_other_verbs_use_it(cli, tmp_path):
    site = loops(60)
    write_log(site, tmp_path / "run")
    text = cli.text("init", tmp_path / "run", "--out", tmp_path / "site.yaml")
    assert "wheel_odom.csv is taken for the robot's odometry" in text
    document = yaml.safe_load((tmp_path / "site.yaml").read_text())
    assert [sensor["id"] for sensor in document["sensors"]] == ["a0", "a1", "a2", "a3"]

    document |= {"sensors": site.document["sensors"], "area": site.document["area"]}
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(document))
    out = tmp_path / "path.csv"
    cli.text("smooth", tmp_path / "run", "--scenario", tmp_path / "site.yaml", "--out", out)
    yaws = np.genfromtxt(out, delimiter=",", names=True)["yaw"]
    assert np.cos(yaws[2:] - site.poses[::RATE, 2][2:]).min() > np.cos(0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [("time,left,right\n1,2,3\n2,3,4\n", "needs the columns"), (None, "no such file")],
)
def test_a_table_that_is_no_odometry_is_refused(cli, write, tmp_path, text, words):
    site = loops(10)
    write_log(site, tmp_path / "run")
    if text:
        (tmp_path / "bad.csv").write_text(text)
    arguments = tmp_path / "run" / "ranges.csv", "--scenario", write(site.document)
    assert words in cli.refusal("analyze", *arguments, "--odometry", tmp_path / "bad.csv")


def test_the_live_nodes_drive_the_shipped_robot_and_its_bag_plays_back(cli, tmp_path):
    pytest.importorskip("rclpy")
    bag = tmp_path / "bag"
    live = cli.json("sim", "robot", "--steps", 60, "--rate", "max", "--record", bag)
    assert sum(live["activations"].values()) < 30  # Without odometry it takes one a step.
    again = cli.json("analyze", bag, "--scenario", "robot", "--method", "recorded")
    assert again["runs"][0]["rmse"] == pytest.approx(live["rmse"], rel=1e-3)
    cli.text("init", bag, "--out", tmp_path / "site.yaml")
    assert yaml.safe_load((tmp_path / "site.yaml").read_text())["odometry"] == {"topic": "/odom"}


def test_replay_sends_a_tables_odometry_to_the_nodes(cli, write, tmp_path):
    pytest.importorskip("rclpy")
    site = loops(30)
    run = tmp_path / "run"
    write_log(site, run)
    truth = np.column_stack([site.times, site.tags[::RATE]])
    np.savetxt(tmp_path / "truth.csv", truth, "%.4f", ",", header="time,x,y", comments="")
    arguments = [run / "ranges.csv", "--scenario", write(site.document), "--method", "round_robin"]
    arguments += ["--odometry", run / "wheel_odom.csv", "--truth", tmp_path / "truth.csv"]
    played = cli.json("replay", *arguments, "--rate", "max")
    assert played["rmse"] == pytest.approx(
        cli.json("analyze", *arguments)["runs"][0]["rmse"], rel=1e-3
    )
