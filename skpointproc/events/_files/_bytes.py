"""From a file, compressed or not, to pieces of text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..._checks import listing

# Small enough for the processor's cache.
PIECE = 2**19
_DAMAGE = EOFError, OSError, zipfile.BadZipFile, lzma.LZMAError, zlib.error


def import_pyarrow(path: Path, what: str) -> Any:
    try:
        import pyarrow.compute
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError(
            f"{path} is {what}, which needs pyarrow, the 'parquet' extra of skpointproc. Install "
            "it with pip install pyarrow."
        ) from error
    return pyarrow


def magic_of(file: IO[bytes]) -> bytes:
    file.seek(0)
    magic = file.read(10)
    file.seek(0)
    return magic


def _unpacked(file: IO[bytes], path: Path) -> Any:
    magic = magic_of(file)
    if magic.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        members = [m for m in archive.namelist() if not re.search(r"/$|^__MACOSX/", m)]
        if len(members) != 1:
            raise ValueError(
                f"{path} holds {listing(members)}, not one delimited file. Unpack it, or save it "
                "as CSV."
            )
        return archive.open(members[0])
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        pyarrow = import_pyarrow(path, "compressed with Zstandard")
        return pyarrow.CompressedInputStream(pyarrow.BufferReader(file.read()), "zstd")
    for pattern, module in ((b"\x1f\x8b", gzip), (b"BZh[1-9]1AY", bz2), (b"\xfd7zXZ", lzma)):
        if re.match(pattern, magic):
            return module.open(file)
    return file


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is a damaged archive ({error}). Fetch it again.")


def likely_encodings(file: IO[bytes], path: Path) -> list[str]:
    try:
        start = _unpacked(file, path).read(2)
    except _DAMAGE as error:
        raise _damaged(path, error) from None
    if start in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return ["utf-16"]
    if b"\0" in start:
        return ["utf-16-be" if start[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]


def pieces(file: IO[bytes], path: Path, encoding: str) -> Iterator[bytes]:
    """Whole lines of UTF-8 that end in a plain newline; UnicodeError for another encoding."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    source, rest, is_first = _unpacked(file, path), b"", True
    while True:
        try:
            data = source.read(PIECE)
        except _DAMAGE as error:
            raise _damaged(path, error) from None
        is_last = not data
        is_plain = encoding == "utf-8" and data.isascii() and b"\r" not in data
        if not is_plain or decoder.getstate() != (b"", 0):
            data = decoder.decode(data, final=is_last).encode()
        if is_first and data:
            data, is_first = data.removeprefix(codecs.BOM_UTF8), False
        if b"\0" in data:
            raise UnicodeError
        if is_last:
            yield rest + data + b"\n"
            return
        cut = data.rfind(b"\n") + 1
        if cut:
            yield b"".join((rest, memoryview(data)[:cut]))
        rest = data[cut:] if cut else rest + data
