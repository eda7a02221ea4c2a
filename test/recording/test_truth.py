"""Truth from bags, from tf and from other files, and what is said when it does not fit."""

import pytest
from bags import START, STEP, point, transform, write_messages
from scenarios import plain

READINGS = [("/sensors/p0/measurement", START + n * STEP, point(n / 10, 0.0)) for n in range(20)]


@pytest.fixture
def source(write, tmp_path):
    """Return the arguments for a bag with some further rows, each a topic and its maker at x."""

    def source(*extra, steps=range(20), **keys):
        rows = [(topic, START + n * STEP, make(n / 10)) for topic, make in extra for n in steps]
        bag = write_messages(tmp_path / f"bag{len(list(tmp_path.iterdir()))}", READINGS + rows)
        return "analyze", bag, "--scenario", write({**plain(1), **keys}), "--method", "all"

    return source


ODOM = "/tf", lambda _: transform("map", "odom", 5.0, 0.0)
ROBOT = "/tf", lambda x: transform("odom", "robot", x - 5, 0.0)
IN_ODOM = "/ground_truth", lambda x: point(x - 5, 0.0, "odom")


def rmse(result):
    return result["runs"][0]["rmse"]


def test_truth_on_tf_is_followed_through_its_links(cli, source):
    assert rmse(cli.json(*source(ODOM, ROBOT), "--truth", "/tf")) < 0.01
    dog = "/tf", lambda x: transform("map", "dog", x, 3.0)
    both = source(ODOM, ROBOT, dog)
    assert "bodies (dog, robot); choose one, as in --truth /tf:dog" in cli.refusal(
        *both, "--truth", "/tf"
    )
    assert rmse(cli.json(*both, "--truth", "/tf:dog")) == pytest.approx(3, abs=0.01)
    assert "has no 'cat'" in cli.refusal(*both, "--truth", "/tf:cat")
    assert rmse(cli.json(*source(ODOM, ROBOT, dog, truth_frame="dog"))) == pytest.approx(
        3, abs=0.01
    )


def test_truth_in_another_frame_is_transformed_or_draws_a_warning(cli, source):
    assert rmse(cli.json(*source(ODOM, IN_ODOM))) < 0.01
    assert cli.text(*source(IN_ODOM)).startswith(
        "The truth is in frame odom and the scenario in map"
    )


def test_truth_that_covers_little_is_named(cli, source):
    arguments = source(("/ground_truth", lambda x: point(x, 0.0)), steps=range(3))
    assert "The truth covers 3 of 20 steps" in cli.text(*arguments)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("04/03/2024 ", "2024-03-04 "), ("2024-03-04 ", "04/03/2024 "), ("", "2024-03-04 ")],
)
def test_an_ambiguous_date_is_resolved_by_the_other_file(cli, write, tmp_path, ours, theirs):
    for name, header, date in (("r", "p0.x,p0.y", ours), ("t", "x,y", theirs)):
        rows = "".join(f"{date}14:05:01.{n},{n / 10},0\n" for n in range(1, 9))
        (tmp_path / f"{name}.csv").write_text(f"time,{header}\n{rows}")
    arguments = ("analyze", tmp_path / "r.csv", "--scenario", write(plain(1)), "--method", "all")
    assert rmse(cli.json(*arguments, "--truth", tmp_path / "t.csv")) < 0.01
    (tmp_path / "t.csv").write_text("time,x,y\n2024-05-06 07:08:09,0,0\n")
    assert "truth 2024-05-06 07:08:09 to" in cli.refusal(*arguments, "--truth", tmp_path / "t.csv")


def test_a_folder_holds_an_export_for_each_topic(cli, write, tmp_path):
    (folder := tmp_path / "run").mkdir()
    rows = "".join(f"{n * STEP},map,{n / 10},0,0\n" for n in range(1, 9))
    for name in ("_sensors_p0_measurement", "p1", "truth"):
        header = "%time,field.header.frame_id,field.point.x,field.point.y,field.point.z"
        (folder / f"{name}.csv").write_text(f"{header}\n{rows}")
    arguments = ("--scenario", write(plain(2)), "--truth", folder / "truth.csv", "--method", "all")
    result = cli.json("analyze", folder, *arguments)
    assert (rmse(result), result["runs"][0]["steps"]) == (pytest.approx(0, abs=1e-6), 8)
    assert "8 rows; time from '%time' (ns); p1 from 'field.point.x'" in result["read"][1]
