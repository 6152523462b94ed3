"""Compressed files, held to the size limit as unpacked."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from ...errors import InputError
from ...limits import MAX_FILE_BYTES, check_limit

ZIP = b"PK\x03\x04"

_STREAMS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
    **{b"BZh%d1AY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
}
_UNREAD = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_BLOCK = 2**20
_KEPT_BLOCKS = 128


def unpack(data: bytes, source: str, member: str | None) -> tuple[bytes, str, str | None]:
    """The file inside `data`, its name for messages, and `member` unless it chose that file.

    Anything that is not an archive, and a workbook, comes back as it is.
    """
    for mark, kind in _UNREAD.items():
        if data.startswith(mark):
            raise InputError(f"{source}: is a {kind} archive; unpack it, or use gzip or zip")
    try:
        for mark, (kind, opener) in _STREAMS.items():
            if data.startswith(mark):
                data = _expanded(data, opener, f"{source}: unpacked from {kind}, its size")
        if data[257:263] in (b"ustar\x00", b"ustar "):
            kind = "tar"
            return *_from_tar(data, source, member), None
        if data.startswith(ZIP) and (archive := _plain_zip(data, source)):
            kind = "zip"
            return *_from_zip(archive, source, member), None
    except _DAMAGE as error:
        raise InputError(f"{source}: a {kind} file that is cut short or damaged: {error}") from None
    return data, source, member


def _expanded(data: bytes, opener: Callable[..., Any], what: str) -> bytes:
    """A stream declares no size that can be trusted, so a long one is measured and not kept."""
    blocks: list[bytes] = []
    size = 0
    with opener(io.BytesIO(data)) as stream:
        while block := stream.read(_BLOCK):
            size += len(block)
            if size > MAX_FILE_BYTES:
                raise InputError(f"{what} is past the limit of {MAX_FILE_BYTES:,} bytes")
            if len(blocks) < _KEPT_BLOCKS:
                blocks.append(block)
        if size == sum(map(len, blocks)):
            return b"".join(blocks)
        blocks.clear()
        stream.seek(0)
        return stream.read(size)


def _plain_zip(data: bytes, source: str) -> zipfile.ZipFile | None:
    """The archive, unless it is a workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile as error:
        raise InputError(f"{source}: not a readable .xlsx workbook or zip file: {error}") from None
    names = archive.namelist()
    if "mimetype" in names and "content.xml" in names:
        raise InputError(f"{source}: an OpenDocument workbook; save it as .xlsx or CSV")
    return None if "[Content_Types].xml" in names else archive


def _from_zip(archive: zipfile.ZipFile, source: str, member: str | None) -> tuple[bytes, str]:
    name = _chosen([each for each in archive.namelist() if each[-1:] != "/"], source, member)
    entry, source = archive.getinfo(name), f"{source}, file {name!r}"
    check_limit(f"{source}: its unpacked size", entry.file_size, MAX_FILE_BYTES, "bytes")
    # For other methods, zipfile unpacks a whole block before it looks at the size.
    if entry.flag_bits & 1 or entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{source}: is encrypted, or not packed with Deflate; unpack the zip file")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1), source


def _from_tar(data: bytes, source: str, member: str | None) -> tuple[bytes, str]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        name = _chosen([each.name for each in archive if each.isfile()], source, member)
        source = f"{source}, file {name!r}"
        size = archive.getmember(name).size
        check_limit(f"{source}: its unpacked size", size, MAX_FILE_BYTES, "bytes")
        file: Any = archive.extractfile(name)
        return file.read(), source


def _chosen(names: list[str], source: str, member: str | None) -> str:
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    wanted = [name for name in names if member in (None, name, PurePosixPath(name).name)]
    if member is None and len(wanted) > 1:
        notes = ("readme", "license", "licence")
        wanted = [n for n in wanted if not PurePosixPath(n).name.lower().startswith(notes)]
    if len(wanted) != 1:
        listed = ", ".join(map(repr, names[:10])) or "no file"
        raise InputError(f"{source}: the archive holds {listed}; name one with the option `sheet`")
    return wanted[0]
