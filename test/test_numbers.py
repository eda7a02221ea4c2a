"""Numbers and progress, as people read them."""

import pytest

from sensorsel_ros.common import progress
from sensorsel_ros.common.numbers import format_number, short


@pytest.mark.parametrize(
    ("value", "digits", "full", "brief"),
    [
        (171.3, 2, "170", "170"),
        (123456, 3, "123000", "123000"),
        (2.0, 3, "2.00", "2"),
        (0.99996, 3, "1.00", "1"),
        (-3.21e-5, 2, "-0.000032", "-0.000032"),
        (0, 3, "0.00", "0"),
    ],
)
def test_no_exponent_is_printed(value, digits, full, brief):
    assert (format_number(value, digits), short(value, digits)) == (full, brief)


def test_a_log_gets_plain_lines_with_a_total_and_no_bar(capfd, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_EVERY", -1e-9)
    with progress.Progress(2, "trial") as bar:
        for _ in range(3):
            bar.update()
    lines = [f"sensorsel: {done} of {total} trials\n" for done, total in ((1, 2), (2, 2), (3, 4))]
    assert capfd.readouterr().err == "".join(lines)
