"""Any change to a scenario gives a scenario or an InputError, and valid ones keep their values."""

import signal
from contextlib import suppress
from copy import deepcopy
from datetime import date
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from sensorsel_ros import InputError, Scenario, load_scenario, parse_scenario

SEEDED = settings(derandomize=True, database=None, deadline=None)
KEYS_FILE = Path(__file__).parents[1] / "release" / "scenario_keys.yaml"
DOCUMENTS = list(yaml.safe_load_all(KEYS_FILE.read_text()))  # Together they have every key.
HANG = 300  # seconds of this process's own work, which a busy machine does not lengthen


@pytest.fixture(autouse=True)
def _no_hang():
    handler = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("the parser hangs"))
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG)
    yield
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, handler)


def members_of(value):
    """Yield each list or mapping within a document, with each of its indices or keys."""
    if isinstance(value, (dict, list)):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from members_of(value[key])


MEMBERS = [member for document in DOCUMENTS for member in members_of(document)]
KEYS = sorted({key for _, key in MEMBERS if isinstance(key, str)})
EDGES = [
    *(None, True, 0, -1, 1, 2, 3, 0.5, 1e-320, 1e-30, 1e15, 1e30, 1e308, 10**400, inf, -inf, nan),
    *("", " ", "*", "[", "/", "\0", "unknown", "1,5", "a" * 300, "\ud800", b"1", date(2026, 1, 1)),
    *([], [[]], [0, 0], [[0, 0], [0, 0]], [1e30, 1e30], [10**400, 1], {}, {1: 2}, {None: None}),
]
VALUES = st.recursive(
    st.one_of(
        st.sampled_from(EDGES),
        st.sampled_from([parent[key] for parent, key in MEMBERS]),
        st.floats(),
        st.integers(-5, 300),
        st.text(max_size=5),
    ),
    lambda values: (
        st.lists(values, max_size=4) | st.dictionaries(st.sampled_from(KEYS), values, max_size=3)
    ),
    max_leaves=4,
)


@st.composite
def changed_documents(draw):
    document = deepcopy(draw(st.sampled_from(DOCUMENTS)))
    for _ in range(draw(st.integers(1, 3))):
        parent, key = draw(st.sampled_from(list(members_of(document))))
        change = draw(st.sampled_from(["replace", "remove", "add"]))
        if change == "remove":
            del parent[key]
        elif change == "replace":
            parent[key] = deepcopy(draw(VALUES))
        elif isinstance(parent, list):
            parent.append(deepcopy(draw(st.just(parent[key]) | VALUES)))
        else:
            parent[draw(st.sampled_from([*KEYS, 7, None]))] = deepcopy(draw(VALUES))
    return document


@settings(SEEDED, max_examples=300)
@given(changed_documents())
def test_a_changed_document_is_a_scenario_or_is_refused(document):
    with suppress(InputError):
        assert isinstance(parse_scenario(document), Scenario)


@pytest.mark.long
@pytest.mark.parametrize("number", range(len(DOCUMENTS)))
def test_each_value_at_each_edge_is_taken_or_refused(number):
    document = deepcopy(DOCUMENTS[number])
    for parent, key in list(members_of(document)):
        original = parent[key]
        for parent[key] in EDGES:
            with suppress(InputError):
                assert isinstance(parse_scenario(document), Scenario)
        parent[key] = original


@settings(SEEDED, max_examples=150)
@given(st.sampled_from(DOCUMENTS), st.data())
def test_a_damaged_file_is_a_scenario_or_is_refused(tmp_path_factory, document, data):
    text = yaml.safe_dump(document, default_flow_style=None).encode()
    start = data.draw(st.integers(0, len(text)))
    end = start + data.draw(st.integers(0, 20))
    marks = [b"&a ", b"*a", b"<<: ", b"!!set ", b"? ", b"\t", b"\n", b"---\n", b"[", b"}", b'"']
    damage = data.draw(st.sampled_from(marks) | st.binary(max_size=4))
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_bytes(text[:start] + damage + text[end:])
    with suppress(InputError):
        assert isinstance(load_scenario(path), Scenario)


COORDINATES = st.floats(-1e6, 1e6)
VARIANCES = st.floats(1e-6, 1e6)
NAMES = st.sampled_from(["010", "no", "1e3", "a: b", "#1", "0x1A", "Tür 3"]) | st.from_regex(
    r"s[a-z]{1,6}", fullmatch=True
)


@st.composite
def valid_documents(draw):
    dims = draw(st.integers(2, 3))
    sensors = [
        {
            "id": name,
            "type": draw(st.sampled_from(["range", "position", "bearing"])),
            "position": draw(st.lists(COORDINATES, min_size=3, max_size=3)),
            "noise": draw(VARIANCES),
        }
        for name in draw(st.lists(NAMES, min_size=1, max_size=5, unique=True))
    ]
    corner = draw(st.lists(COORDINATES, min_size=dims, max_size=dims))
    return {
        "motion": {"dims": dims, "dt": draw(st.floats(1e-3, 1e3))},
        "area": [[least, least + draw(st.floats(1, 1e3))] for least in corner],
        "prior": {
            "mean": [value for least in corner for value in (least + 0.5, draw(st.floats(-9, 9)))],
            "covariance": draw(
                st.lists(st.floats(1e-3, 1e3), min_size=2 * dims, max_size=2 * dims)
            ),
        },
        "origin": {"latitude": draw(st.floats(-90, 90)), "longitude": draw(st.floats(-180, 180))},
        "sensors": sensors,
        "selection": {"horizon": draw(st.integers(1, 9))},
    }


@settings(SEEDED, max_examples=60)
@given(valid_documents(), st.booleans())
def test_a_valid_document_gives_back_its_values(tmp_path_factory, document, is_flow):
    path = tmp_path_factory.getbasetemp() / "valid.yaml"
    path.write_text(yaml.safe_dump(document, default_flow_style=is_flow), encoding="utf-8")
    sensors = document["sensors"]
    for scenario in (parse_scenario(document), load_scenario(path)):
        assert scenario.sensor_ids == tuple(sensor["id"] for sensor in sensors)
        assert scenario.network.positions.tolist() == [sensor["position"] for sensor in sensors]
        for read, written in zip(scenario.catalogue.sensors, sensors, strict=True):
            assert read.kind == written["type"]
            assert np.array_equal(read.noise, written["noise"] * np.eye(read.size))
        assert scenario.motion.dt == pytest.approx(document["motion"]["dt"], abs=1e-9)
        assert scenario.area.tolist() == document["area"]
        assert scenario.prior_mean.tolist() == document["prior"]["mean"]
        assert np.array_equal(scenario.prior_covariance, np.diag(document["prior"]["covariance"]))
        assert scenario.origin == (*document["origin"].values(), 0)
        assert scenario.selection.horizon == document["selection"]["horizon"]


def test_faults_that_the_search_has_found():
    jammed, _, radios, *_ = deepcopy(DOCUMENTS)
    with pytest.raises(InputError, match=r"origin\.1: unknown key"):
        parse_scenario({**jammed, "origin": {1: 2}})
    with pytest.raises(InputError, match=r"prior\.mean\[0\]"):
        parse_scenario({**jammed, "prior": {"mean": [10**400, 0, 0, 0], "covariance": 1}})
    radios["sensors"][0]["drift"]["variance"] = 1e-320
    with pytest.raises(InputError, match="give the sensor a drift"):
        parse_scenario(radios)
    scenario = parse_scenario({**DOCUMENTS[2], "motion": {**radios["motion"], "q": 1e-320}})
    assert np.isfinite(scenario.prior_covariance).all()
