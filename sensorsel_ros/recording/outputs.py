"""Check output paths before any work starts, so that no output overwrites recorded data."""

import os
import stat
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.recording.formats import is_part_of_bag, split_topic, tables_in


def check_outputs(
    paths: Sequence[Path | None], inputs: Iterable[Path | str | None] = (), *, force: bool
) -> None:
    """Raise InputError for an output that is an input or a bag, exists, or cannot be written."""
    outputs = [path for path in paths if path]
    input_files = [file for source in inputs if source for file in _files_read(str(source))]
    real_paths = [os.path.realpath(path) for path in outputs]
    for index, path in enumerate(outputs):
        is_repeated = real_paths[index] in real_paths[:index]
        if path.is_dir() or is_repeated:
            raise InputError(
                f"{path}: is a folder, or is named twice; give each output its own file"
            )
        if is_part_of_bag(path):
            raise InputError(f"{path}: belongs to a bag, which is never replaced; name another")
        if path.is_file() and any(file.exists() and path.samefile(file) for file in input_files):
            raise InputError(f"{path}: is an input, which is never replaced; name another file")
        if path.exists() and not force:
            raise InputError(f"{path}: exists; choose another name, or replace it with --force")
        _check_writable(path)


def keep_copy(path: Path) -> Path:
    """Copy a file to the first free name of FILE.1.bak, FILE.2.bak..., and return that."""
    path = path.resolve()
    contents = path.read_bytes()
    mode = stat.S_IMODE(path.stat().st_mode)
    for number in count(1):
        copy = path.with_name(f"{path.name}.{number}.bak")
        with suppress(FileExistsError):
            descriptor = os.open(copy, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            break
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        copy.unlink()
        raise
    return copy


def _files_read(source: str) -> list[Path]:
    """Return the files that make up the input FILE or FILE:TOPIC, without any reports beside it."""
    path = Path(split_topic(source)[0])
    if not path.is_dir():
        return [path]
    return [file for file in path.iterdir() if is_part_of_bag(file)] or tables_in(path)


def _check_writable(path: Path) -> None:
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path}: is read-only; name another file")
    if path.exists() and not path.is_file():  # a device or a pipe
        return
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise InputError(f"{path}: its folder does not exist; create it first")
    try:
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); name another") from None
