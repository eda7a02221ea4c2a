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
    "sim": "run the selector and fusion nodes live in ROS 2, on simulated sensors",
    "replay": "run the selector and fusion nodes live in ROS 2, on a recording",
    "watch": "serve a live web page of the running nodes",
    "init": "draft a first scenario (the YAML file that describes a site) from a recording",
    "analyze": "compare selection methods on a recording, and find how few sensors will do",
    "calibrate": "fit biases, noise and motion to a recording, with or without ground truth",
    "smooth": "write the smoothed path of a whole recording, with its uncertainty",
    "learnt": "show the parameter corrections that the fusion node has learnt, or apply them",
    "plan": "compute one schedule of which sensors to wake, from the scenario's prior",
    "check": "validate and summarise a scenario",
    "inspect": "list a recording's topics or columns, with their counts",
    "paper": "run the experiments of the sensor selection paper that this package follows",
}


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Send what solvers print, also from C, to stderr. Stdout is for the result alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)  # all of the C library's streams
        os.dup2(saved, 1)
        os.close(saved)


class _NoRepeats(logging.Filter):
    """Lets each warning through once, though a verb may read a file several times."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        message = record.getMessage()
        is_new = message not in self._seen
        self._seen.add(message)
        return is_new


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        prog="sensorsel", description="Choose which sensors to wake, and fuse what they measure."
    )
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    for name, purpose in VERBS.items():
        verb_parser = verbs.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if arguments[:1] == [name]:  # Only the verb in use is imported.
            verb = import_module(f"sensorsel_ros.cli.{name}")
            verb.add_arguments(verb_parser)
            verb_parser.add_argument(
                "--json",
                action="store_true",
                help="print the result as one JSON object, not as text",
            )
    options = parser.parse_args(arguments)
    handler = logging.StreamHandler()
    handler.addFilter(_NoRepeats())
    logging.basicConfig(format="sensorsel: warning: %(message)s", handlers=[handler])
    try:
        with _stdout_to_stderr():
            result = verb.run(options)
        text = json.dumps(result.data, allow_nan=False) if options.json else result.text
        encoding = sys.stdout.encoding or "utf-8"
        encodable = text.encode(encoding, "backslashreplace").decode(encoding)
        print(encodable, flush=True)
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        print(f"sensorsel: {error}", file=sys.stderr)
        return 2
    return int(result.exit_code)
