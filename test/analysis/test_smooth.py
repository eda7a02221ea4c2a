"""`smooth`, against other smoothers and on recordings in which a filter goes astray."""

import csv

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scenarios import cameras, hall, mixed, plain
from scipy.linalg import block_diag
from scipy.special import softmax
from shortcuts import treat_as_long
from sites import measured, site, tour
from tables import record

from sensorsel_ros import InputError, parse_scenario, smooth

DT, Q = 0.1, 0.5
F = block_diag(*[[[1, DT], [0, 1]]] * 2)
NOISE = Q * block_diag(*[[[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]] * 2)
H = np.eye(4)[[0, 2]]


def table(folder, rows, header="time,sensor,x,y"):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    (folder / "log.csv").write_text("\n".join(lines), encoding="utf-8")
    return folder / "log.csv"


def ranged(folder, anchors, path, heard, seed=0):
    """Return a scenario of range anchors, and their log of a path (T, 2) where `heard` (T, N)."""
    ranges = np.linalg.norm(path[:, None] - anchors, axis=2)
    ranges += np.random.default_rng(seed).normal(0, 0.05, ranges.shape)
    rows = [(f"{t * DT:.1f}", f"a{n}", ranges[t, n]) for t, n in np.argwhere(heard)]
    sensors = [
        {"id": f"a{n}", "type": "range", "position": place, "noise": 0.05**2}
        for n, place in enumerate(anchors)
    ]
    document = {"motion": {"dt": DT, "q": Q}, "sensors": sensors, "selection": {"count": 2}}
    return document, table(folder, rows, "time,sensor,value")


def both(cli, path, document, steps, seeds):
    """Return the mean RMSE and NEES of the filter and of the smoother, on simulated runs."""
    results = []
    for seed in range(seeds):
        readings, truth = record(document, path.parent, steps, seed)
        source = readings, "--scenario", path, "--truth", truth
        filtered = cli.json("analyze", *source, "--method", "all")["runs"][0]
        smoothed = cli.json("smooth", *source, "--out", path.parent / f"{seed}.csv")
        results.append([[result["rmse"], result["nees"]] for result in (filtered, smoothed)])
    return np.mean(results, axis=0)


def test_it_equals_filterpys_rts_smoother_across_a_gap(tmp_path):
    random = np.random.default_rng(0)
    values = np.column_stack([DT * np.arange(60), np.zeros(60)]) + random.normal(0, 0.3, (60, 2))
    heard = [None if 20 <= t < 33 else z for t, z in enumerate(values)]
    rows = [(f"{t * DT:.1f}", "p0", *z) for t, z in enumerate(heard) if z is not None]
    path = smooth(parse_scenario({**plain(1), "fusion": {"gate": None}}), table(tmp_path, rows))

    other = KalmanFilter(4, 2)
    other.x, other.F, other.Q, other.H, other.R = np.eye(4)[1], F, NOISE, H, 0.1 * np.eye(2)
    means, covariances = other.rts_smoother(*other.batch_filter(heard)[:2])[:2]
    assert path.stamps.tolist() == [t * 10**8 for t in range(60)]
    assert path.positions == pytest.approx(means @ H.T, abs=1e-9)
    assert path.covariances == pytest.approx(H @ covariances @ H.T, abs=1e-9)
    assert (set(path.targets), path.warnings) == ({""}, ())


def test_with_drift_it_equals_conditioning_the_whole_path_at_once(tmp_path):
    """p1 drifts and comes late, so its states join the filter's on the way."""
    steps, document = 25, {**plain(2), "fusion": {"gate": None}}
    document["sensors"][1]["drift"] = {"variance": 0.3, "time_constant": 2}
    times = DT * np.arange(steps)
    heard = [(t, n) for t in range(steps) for n in (0, 1) if (t % 3 == 0, t > 5)[n]]
    values = np.random.default_rng(1).normal([[times[t], 0] for t, _ in heard], 0.4)
    rows = [(f"{times[t]:.1f}", f"p{n}", *z) for (t, n), z in zip(heard, values, strict=True)]
    path = smooth(parse_scenario(document), table(tmp_path, rows))

    # The positions are a linear map of the prior's state and of each step's process noise.
    lift = np.block(
        [
            [H @ np.linalg.matrix_power(F, max(t - s, 0)) * (s <= t) for s in range(steps + 1)]
            for t in range(1, steps + 1)
        ]
    )
    mean, prior = lift[:, 1], lift @ block_diag(np.eye(4), *[NOISE] * steps) @ lift.T
    when, which = np.transpose(heard)
    drift = 0.3 * np.exp(-np.abs(times[when, None] - times[when]) / 2) * np.outer(which, which)
    pick = np.kron(np.eye(steps)[when], np.eye(2))
    noise = np.kron(drift + np.diag(0.1 * (which + 1)), np.eye(2))
    gain = prior @ pick.T @ np.linalg.inv(pick @ prior @ pick.T + noise)
    assert path.positions.ravel() == pytest.approx(mean + gain @ (values.ravel() - pick @ mean))
    variances = np.einsum("tii->ti", path.covariances).ravel()
    assert variances == pytest.approx(np.diag(prior - gain @ pick @ prior))


@pytest.mark.long
def test_on_signal_strength_it_agrees_with_a_particle_smoother(tmp_path):
    random, steps, count = np.random.default_rng(0), 25, 100_000
    places = np.array([[0, 0], [8, 0], [8, 8], [0, 8], [4, 2]])

    def levels(points):
        squares = ((points[..., None, :] - places) ** 2).sum(axis=-1) + 1
        return -40 - 10 * np.log10(squares)

    values = random.normal(levels(np.linspace([3, 4], [5, 5], steps)), 6)
    rows = [(f"{t * DT:.1f}", f"r{n}", z) for (t, n), z in np.ndenumerate(values)]
    white = {"variance": 0, "time_constant": 1}  # as the particles' errors are
    sensor = {"type": "rssi", "noise": 36, "reference": -40, "exponent": 2, "drift": white}
    document = {
        "motion": {"dt": DT, "q": Q},
        "prior": {"mean": [4, 0, 4, 0], "covariance": [4, 1, 4, 1]},
        "sensors": [
            {"id": f"r{n}", "position": [*at, 1], **sensor} for n, at in enumerate(places.tolist())
        ],
    }
    path = smooth(parse_scenario(document), table(tmp_path, rows, "time,sensor,value"))

    states, paths, logs = random.normal([4, 0, 4, 0], [2, 1, 2, 1], (count, 4)), [], 0
    for measured_levels in values:
        states = states @ F.T + random.standard_normal((count, 4)) @ np.linalg.cholesky(NOISE).T
        paths.append(states @ H.T)
        logs -= ((measured_levels - levels(paths[-1])) ** 2).sum(axis=1) / 72
    weights = softmax(logs)
    means = weights @ np.array(paths)
    spreads = np.sqrt((weights @ (paths - means[:, None]) ** 2).sum(axis=1))
    assert (np.linalg.norm(path.positions - means, axis=1) < 0.25 * spreads).all()
    ratios = np.sqrt(np.einsum("tii->t", path.covariances)) / spreads
    assert 0.95 < ratios.min() <= ratios.max() < 1.2


@pytest.mark.long
def test_the_spread_of_a_sum_of_narrow_gaussians_is_not_lost_on_the_way_back(cli, write):
    sensor = {"type": "rssi", "noise": 36, "reference": -60, "exponent": 1.4}
    document = {
        "motion": {"model": "damped_velocity", "dt": 0.5, "q": 0.05, "time_constant": 4},
        "area": [[0, 20], [0, 20]],
        "sensors": [
            {"id": f"r{x}{y}", "position": [1 + 6 * x, 2 + 8 * y, 1], **sensor}
            for x, y in np.ndindex(4, 3)
        ],
    }
    filtered, smoothed = both(cli, write(document), document, steps=60, seeds=2)
    assert smoothed[1] < 1.5 * filtered[1]
    assert smoothed[0] < 0.85 * filtered[0]


def test_its_covariance_is_honest_for_every_type_of_sensor(cli, write):
    filtered, smoothed = both(cli, write(mixed()), mixed(), steps=100, seeds=2)
    assert 1.2 < smoothed[1] < 3.2
    assert smoothed[0] < 0.85 * filtered[0]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("variance", [100, 0.01], ids=["both sides open", "sure of one side"])
def test_a_later_anchor_decides_the_side_of_a_mirror(tmp_path, side, variance):
    """Two anchors on the x axis are all that is heard for the first 8 s."""
    walk = np.column_stack([2 + 0.05 * np.arange(120), side * (4 + np.sin(np.arange(120) / 40))])
    heard = np.ones((120, 4), dtype=bool)
    heard[:80, 2:] = False
    document, log = ranged(tmp_path, [[0, 0], [10, 0], [5, 12], [12, -9]], walk, heard)
    document["prior"] = {"mean": [2, 0, 4 * (variance < 1), 0], "covariance": [variance, 1] * 2}
    path = smooth(parse_scenario(document), log)
    assert np.linalg.norm(path.positions - walk, axis=1).max() < 0.3


def test_a_mirror_that_nothing_decides_is_said_and_covered(tmp_path):
    walk = np.tile([3.0, 4.0], (40, 1))
    document, log = ranged(tmp_path, [[0, 0], [10, 0]], walk, np.ones((40, 2)))
    document["prior"] = {"mean": [5, 0, 0, 0], "covariance": [100, 1] * 2}
    path = smooth(parse_scenario(document), log)
    assert np.abs(np.abs(path.positions) - walk).max() < 0.3
    assert path.covariances[:, 1, 1].min() > 3**2
    assert "mirror image" in path.warnings[0]


def test_a_target_that_was_carried_off_keeps_both_of_its_places(tmp_path):
    walk = np.repeat([[2.0, 2.0], [8.0, 7.0]], 50, axis=0)
    corners = [[0, 0], [10, 0], [10, 10], [0, 10]]
    document, log = ranged(tmp_path, corners, walk, np.ones((100, 4)))
    path = smooth(parse_scenario({**document, "area": [[0, 10]] * 2}), log)
    assert np.linalg.norm(path.positions - walk, axis=1).max() < 0.3


def test_a_wrong_scenario_draws_warnings(tmp_path):
    readings, document = record(plain(), tmp_path, 80)[0], plain()
    for sensor in document["sensors"]:
        sensor["noise"] /= 5
    assert "fit the scenario badly" in " ".join(smooth(parse_scenario(document), readings).warnings)
    document = plain()
    document["sensors"][3]["bias"] = 4
    assert "left out, of p3" in " ".join(smooth(parse_scenario(document), readings).warnings)


def test_the_file_serves_as_truth_whatever_the_tags_are_called(cli, write, tmp_path):
    names, document, out = ["010", "=1+1"], hall(targets=2, side=1), tmp_path / "path.csv"
    for target, name in zip(document["targets"], names, strict=True):
        target.update(id=name, prior={"mean": [4, 0, 4, 0], "covariance": 4})
    document["selection"]["count"] = 1
    rows = [(1700000000 + t / 4, "s1", 3, 3, "010") for t in range(20)]
    rows += [(1700000000 + t / 4, "s1", 6, 5, "=1+1") for t in range(8, 12)]
    rows = [(t, s, x + n % 3 / 50, y, tag) for n, (t, s, x, y, tag) in enumerate(sorted(rows))]
    source = table(tmp_path, rows, "time,sensor,x,y,target"), "--scenario", write(document)
    assert cli.json("smooth", *source, "--out", out)["rows"] == 24
    with out.open(encoding="utf-8-sig") as file:
        written = list(csv.DictReader(file))
    assert list(written[0]) == ["time", "x", "y", "sd_x", "sd_y", "cov_xy", "target"]
    assert [row["time"] for row in written if row["target"] == "'=1+1"] == [
        *("1700000002", "1700000002.25", "1700000002.5", "1700000002.75")
    ]
    again = cli.json("smooth", *source, "--truth", out, "--out", tmp_path / "again.csv")
    assert again["rmse"] < 1e-6


def test_it_refuses_what_it_cannot_do_and_loses_nothing(cli, write, tmp_path):
    log = table(tmp_path, [(0, "c0", 1, 1), (0.25, "c0", 1, 1)])
    with pytest.raises(InputError, match="only one target, or labelled ones"):
        smooth(parse_scenario(cameras()), log)
    log = table(tmp_path, [(0, "p0", 1e308, 1)])
    arguments, before = ("smooth", log, "--scenario", write(plain()), "--out"), log.read_text()
    assert "no reading could be fused; p0 sent" in cli.refusal(*arguments, tmp_path / "new.csv")
    assert "log.csv" in cli.refusal(*arguments, log, "--force")
    assert (log.read_text(), (tmp_path / "new.csv").exists()) == (before, False)


def test_in_pieces_and_with_steps_that_the_filter_skips_the_path_is_the_same(tmp_path, monkeypatch):
    """That is how a long recording is done. One anchor has spikes, which no filter screens then."""
    times = DT * np.arange(900)
    walk = 5 + 4 * np.sin(times[:, None] * [0.2, 0.31])
    corners = [[0, 0], [10, 0], [10, 10], [0, 10]]
    document, log = ranged(tmp_path, corners, walk, np.ones((len(walk), 4)))
    lines = log.read_text().splitlines()
    lines[1::200] = [line.rsplit(",", 1)[0] + ",65.535" for line in lines[1::200]]
    log.write_text("\n".join(lines))
    scenario = parse_scenario({**document, "area": [[0, 10]] * 2})
    whole = smooth(scenario, log)
    treat_as_long(monkeypatch, filtered_steps=100, piece_steps=300)
    pieces = smooth(scenario, log)

    assert pieces.stamps.tolist() == whole.stamps.tolist()
    assert np.abs(pieces.positions - whole.positions).max() < 0.01
    assert np.linalg.norm(pieces.positions - walk, axis=1).max() < 0.1


@pytest.mark.parametrize("excess", [0.0, 0.5])
def test_ranges_that_walls_lengthen_draw_the_advice_to_calibrate(excess):
    values = measured(tour(160))
    values += np.random.default_rng(1).exponential(excess, values.shape)
    readings = {
        "time": np.arange(160) / 4,
        **{f"a{n}": column for n, column in enumerate(values.T)},
    }
    warnings = smooth(site(), readings).warnings
    assert any("Run calibrate first" in warning for warning in warnings) == (excess > 0)


def test_a_path_that_errors_press_against_a_wall_is_not_sure_to_be_there():
    """Along a corridor, ranges say little of the side that the target is on."""
    anchors = [[0, 0], [20, 2], [40, 0]]
    times = 0.2 * np.arange(150)
    walk = np.column_stack([4 + times / 3, np.ones(len(times))])
    ranges = np.linalg.norm(walk[:, None] - anchors, axis=2) + np.array([0.15, 0, 0.15])
    ranges += np.random.default_rng(0).normal(0, 0.14, ranges.shape)
    sensor = {"type": "range", "noise": 0.02}
    document = {
        "motion": {"dt": 0.2, "q": 0.3},
        "area": [[0, 40], [0, 2]],
        "sensors": [{"id": f"a{n}", "position": at, **sensor} for n, at in enumerate(anchors)],
        "fusion": {"learn": False},
    }
    readings = {"time": times, **{f"a{n}": column for n, column in enumerate(ranges.T)}}
    path = smooth(document, readings)
    is_at_wall = path.positions[:, 1] > 1.95
    assert 0.2 < is_at_wall.mean() < 1
    unbounded = smooth({**document, "area": [[0, 40], [0, 20]]}, readings)
    variances = [result.covariances[is_at_wall, 1, 1].mean() for result in (path, unbounded)]
    assert variances[0] > 0.9 * variances[1]
