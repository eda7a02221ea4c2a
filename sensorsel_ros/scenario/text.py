"""Open text files in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import logging
import re
from pathlib import Path
from typing import TextIO

from sensorsel_ros.common.errors import InputError

_BYTE_ORDER_MARKS = (  # UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARATION = re.compile(rb"#[^\n]*coding[:=]\s*([-\w]+)")  # a first line as in Python source
_HEAD_BYTES = 4096  # enough for a declaration, and to count zero bytes


def open_text(path: Path) -> TextIO:
    """Open a file for reading, with every kind of line end turned into a newline."""
    try:
        return path.open(encoding=_detect_encoding(path), errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except LookupError:
        raise InputError(
            f"{path}: line 1: the declared encoding is unknown; save the file as UTF-8"
        ) from None


def _detect_encoding(path: Path) -> str:
    """Detect a file's encoding from its byte order mark, or else from its contents."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        for mark, name in _BYTE_ORDER_MARKS:
            if head.startswith(mark):
                return name
        # In UTF-16, every other byte of ASCII text is zero. Which one tells the byte order.
        if head.count(0) > len(head) // 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block := file.read(1 << 20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            if declared := _DECLARATION.match(head):
                return declared[1].decode()
            logging.getLogger(__name__).warning(
                "%s: not UTF-8, so read as Windows-1252; for another code page, "
                "make the first line '# coding: cp1251' or the like",
                path,
            )
            return "cp1252"
    return "utf-8"
