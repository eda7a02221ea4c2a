"""Find the files that a scenario or a map names."""

import os
from dataclasses import replace
from pathlib import Path

from sensorsel_ros.common.entry import Entry


def named_path(entry: Entry) -> Path:
    """Return the file or folder that an entry names, relative to the file that holds the entry.

    If that file was reached by a symbolic link, the name is looked for beside the link, and then
    beside the real file. If it is in neither place, the path beside the real file is returned.
    """
    beside_link = entry.path()
    if os.path.exists(beside_link) or not os.path.islink(entry.source):  # noqa: PTH110, PTH114
        return beside_link
    return replace(entry, source=os.path.realpath(entry.source)).path()
