"""The live page with 2,000 sensors at 10 Hz: what it costs the nodes, and the browser.

It needs Chromium, its driver and Selenium. The runs alternate, as the machine's speed varies.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

from common import live_field, table

import numpy as np
import yaml
from selenium import webdriver

STEPS, ROUNDS = 300, 2
CASES = ("No page", "A browser that stalls", "A browser")
FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking no-sandbox"
FRAMES = """const done = arguments[0], times = [];
const note = (time) => (times.push(time) < 600 ? requestAnimationFrame(note) : done(times));
requestAnimationFrame(note);"""


def frame_gaps(url):
    """Return the milliseconds between the page's frames."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS.split():
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        browser.set_window_size(1300, 900)
        browser.get(url)
        browser.implicitly_wait(30)
        browser.find_element("css selector", "#map .awake")
        return np.diff(browser.execute_async_script(FRAMES))


def run(case, path):
    command = ["sim", path, "--rate", "1", "--steps", str(STEPS), "--json"]
    command = [sys.executable, "-m", "sensorsel_ros", *command, *["--watch"] * (case != CASES[0])]
    environment = {k: v for k, v in os.environ.items() if not k.endswith("DISPLAY")}
    pipes, gaps = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}, [np.nan]
    with (
        subprocess.Popen(command, text=True, env=environment, **pipes) as sim,
        socket.socket() as stalled,
    ):
        if case != CASES[0]:
            url = next(m[1] for line in sim.stderr if (m := re.search(r"Watch at (\S+)", line)))
            if case == CASES[1]:
                stalled.connect((urlsplit(url).hostname, urlsplit(url).port))
                stalled.sendall(b"GET /site HTTP/1.0\r\nHost: localhost\r\n\r\n")
            else:
                gaps = frame_gaps(url)
        result = json.loads(sim.communicate()[0])
    lapses = result["missed_steps"] + result["fallbacks"]
    return lapses, result["latency_ms_median"], *np.quantile(gaps, [0.5, 0.99])


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        file = Path(folder, "field.yaml")
        file.write_text(yaml.safe_dump(live_field(2000, 10)))
        found = np.mean([[run(case, file) for case in CASES] for _ in range(ROUNDS)], axis=0)
    rows = [
        [
            case,
            f"{own[0] / STEPS:.1%}",
            f"{own[1] / found[0, 1]:.2f}",
            f"{own[2]:.0f}, {own[3]:.0f}".replace("nan, nan", ""),
        ]
        for case, own in zip(CASES, found, strict=True)
    ]
    header = [
        "Watched by",
        "Steps missed or fallen back",
        "Latency, times",
        "Frames: median, 99%, ms",
    ]
    table("2,000 sensors", header, rows)
