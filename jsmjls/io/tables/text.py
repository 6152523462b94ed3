"""The one place where a user's file is opened, measured and decoded."""

import codecs
import itertools
import os
import re
import warnings
from pathlib import Path

from ...errors import InputError, JsmjlsWarning
from ...limits import MAX_FILE_BYTES, check_limit

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
# Four accents in a row, or the lead bytes of three Japanese letters.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{4}|(?:[\udc81-\udc9f].){3}")
# Windows-1252 shows any bytes as something. These are what other alphabets turn into.
_GARBLED = re.compile(
    r"""
    # A word of nothing but accents.
    (?<![A-Za-z]) (?![«\xa0\x91-\x94]) [\x80-\xff]{2} (?<![\xa0»]) (?![A-Za-z])
    | [\xc0-\xff]{3} | (?![«¿¡]) [\xa1-\xbf] [\xc0-\xff]
    | [\x81-\x9f] [@\[^_`{}~]  # Shift JIS pairs a high byte with a plain one
    | [\x83\x86-\x88\x98]
    | (?<![A-Za-z]) (?: [\x89-\x8c\x95-\x97\x99] [A-Z] | [\x91-\x94] [\x80-\xff] ) (?![A-Za-z])
    | [A-Za-z] [£¥¹³¿¯¼¾]+ [a-z]  # a sign where Central Europe has a letter
    """,
    re.VERBOSE,
)
_WORDS_JUDGED = 2000
_NAME_THE_ENCODING = (
    "save the file with the encoding UTF-8 or, for a log or a table of durations, name its own "
    "with the option `encoding`, such as cp1251, cp949 or shift_jis"
)


def read_text(path: PathLike, *, limit: int = MAX_FILE_BYTES) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending as a newline."""
    return decode(read_bytes(path, limit=limit), str(path))


def read_bytes(path: PathLike, *, limit: int = MAX_FILE_BYTES) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_limit(f"{path}: the file's size", size, limit, "bytes")
            data = file.read(size or limit + 1)  # a pipe has no size until it is read
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    check_limit(f"{path}: the file's size", len(data), limit, "bytes")
    return data


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """The text in `data`. `source` names it in messages, and `encoding` is the user's word."""
    if encoding is not None:
        data = _as_utf8(data, source, encoding)
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8-sig", "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{source}: starts as {encoding}, but is cut short or damaged") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if control := _BINARY.search(text):
        raise InputError(
            f"{source}: not a text file: line {_line(control)} holds the control character "
            f"{control[0]!r}"
        )
    western = _NOT_UTF8.sub(lambda run: _western(run, source), text)
    for run in itertools.islice(_NOT_UTF8.finditer(text), _WORDS_JUDGED):
        start, end = max(run.start() - 1, 0), run.end() + 2
        if _GARBLED.search(text[start:end].encode("utf-8", "surrogateescape").decode("latin-1")):
            message = (
                f"{source}: is not UTF-8, and as Windows-1252 line {_line(run)} holds "
                f"{western[start:end].strip()!r}; if that is garbled, {_NAME_THE_ENCODING}"
            )
            warnings.warn(message, JsmjlsWarning, stacklevel=2)
            break
    return western


def _as_utf8(data: bytes, source: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except (LookupError, TypeError):
        raise InputError(f"encoding: {encoding!r} is not a name like utf-8 or cp1251") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{source}: line {line} is not in the `encoding` {encoding}") from None


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[0:64:2], data[1:64:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 0 not in letters:
            return encoding
    return None


def _western(run: re.Match[str], source: str) -> str:
    """Bytes that are not UTF-8, as Windows-1252, unless they look like another code page."""
    text = run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    around = run.string[max(run.start() - 3, 0) : run.start() + 6]
    if "\ufffd" in text or _NOT_WESTERN.search(around):
        raise InputError(
            f"{source}: line {_line(run)} is not in UTF-8, UTF-16 or Windows-1252; "
            f"{_NAME_THE_ENCODING}"
        )
    return text


def _line(match: re.Match[str]) -> int:
    return match.string.count("\n", 0, match.start()) + 1
