"""Parse the command line, run a verb, and turn bad input into one message and exit code 2."""

import argparse
import ctypes
import json
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from sensorsel_ros import __version__
from sensorsel_ros.common.errors import InputError

VERBS = {
    "sim": "run selector, fusion and a simulated field as live ROS 2 nodes",
    "replay": "feed a recording to the live selector and fusion nodes",
    "watch": "serve a live page of the running nodes",
    "init": "write a first scenario from a recording",
    "analyze": "show what each policy would have achieved on a recording",
    "calibrate": "fit biases, noise and motion to a recording, with or without ground truth",
    "smooth": "write the best path that a whole recording gives, with its doubt",
    "learnt": "show what the fusion node has learnt, or write it as a scenario",
    "plan": "compute one schedule from the scenario's prior",
    "check": "validate and summarise a scenario",
    "inspect": "list the topics, types and counts in a recording",
    "paper": "run the paper's experiments",
}


@contextmanager
def _stdout_kept_clean() -> Iterator[None]:
    """Send what solvers print, also from C, to stderr. Stdout is for the result alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


class _FirstTime(logging.Filter):
    """Says each thing once, though a verb may read a file several times."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        prog="sensorsel", description="Choose which sensors to wake, and fuse what they measure."
    )
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    for name, purpose in VERBS.items():
        child = verbs.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if arguments[:1] == [name]:  # Only the verb in use is imported.
            verb = import_module(f"sensorsel_ros.cli.{name}")
            verb.add_arguments(child)
            child.add_argument(
                "--json", action="store_true", help="print one JSON object and nothing else"
            )
    options = parser.parse_args(arguments)
    handler = logging.StreamHandler()
    handler.addFilter(_FirstTime())
    logging.basicConfig(format="sensorsel: warning: %(message)s", handlers=[handler])
    try:
        with _stdout_kept_clean():
            result = verb.run(options)
        text = json.dumps(result.data, allow_nan=False) if options.json else result.text
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        print(f"sensorsel: {error}", file=sys.stderr)
        return 2
    return int(result.code)
