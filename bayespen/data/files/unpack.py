"""Get a file's bytes, undo its compression within the size limit, and decode its text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

from bayespen.data import limits
from bayespen.errors import DataError, listing, suggestion, warn

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]
_ESCAPED_TO_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
# What other code pages look like when read as the Western one.
_NOT_WESTERN = re.compile(r"[\ufffdÐÝÞŸ]|[À-ÿ]{4}|[£¥³¹¼½¾¿¦¨¯¸ƒ†‡ˆ‰˜][a-zà-ÿ]|[a-z][£¥¼¾¿¦¨¯¸ƒˆ˜]")


def read_bytes(source: Any) -> bytes:
    """The contents of a path or an open file, decompressed."""
    if hasattr(source, "read"):
        data = source.read(limits.MAX_BYTES + 1)
        data = data.encode() if isinstance(data, str) else data
    else:
        data = _read_path(Path(source).expanduser())
    limits.check_bytes(len(data))
    try:
        for _ in range(3):
            if (reopen := _opener(data)) is None:
                return data
            _measure(reopen)
            with reopen() as stream:
                data = stream.read()
    except _DAMAGE as error:
        raise DataError(f"the archive is damaged, incomplete or locked ({error}).") from None
    raise DataError("it is an archive within archives. Unpack it first.")


def _read_path(path: Path) -> bytes:
    if path.is_dir():
        raise DataError("it is a folder, not a file.")
    try:
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            return b"".join(_chunks(file))  # a pipe has no size to check
    except FileNotFoundError:
        nearby = [entry.name for entry in path.parent.glob("*")]
        raise DataError(f"there is no such file.{suggestion(path.name, nearby)}") from None
    except OSError as error:
        raise DataError(f"{error.strerror}.") from None


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """A stream's bytes, as long as they are within the limit."""
    size = 0
    while chunk := stream.read(2**20):
        limits.check_bytes(size := size + len(chunk))
        yield chunk


def _measure(open_stream: Callable[[], IO[bytes]]) -> None:
    """Check a stream's size and keep nothing, so that a refusal costs no memory."""
    with open_stream() as stream:
        deque(_chunks(stream), maxlen=0)


def _opener(data: bytes) -> Callable[[], IO[bytes]] | None:
    """A way to open what `data` holds, if it is compressed and is not a workbook."""
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, data):
            return lambda: module.open(io.BytesIO(data))
    if not data.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.check_bytes(sum(member.file_size for member in archive.infolist()))
    names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        for member in archive.infolist():  # zipfile refuses one that outgrows its stated size
            _measure(partial(archive.open, member))
        return None
    files = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
    if len(files) != 1:
        raise DataError(f"the archive holds {len(files)} files ({listing(files)}). Unpack one.")
    return partial(archive.open, files[0])


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file, in `encoding` or else in the one that its bytes show."""
    encoding = encoding or _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not a known text encoding.") from None
    except UnicodeError as error:
        if encoding:
            raise DataError(f"it is not valid {encoding} ({error}).") from None
        binary = b"\0" in data.rstrip(b"\0")
        text = data.decode("latin-1") if binary else _decode_code_page(data)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # old programs end a file with these
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"it is neither text (line {line} has a zero byte) nor a known kind of table. "
            "Save it again as CSV."
        )
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each digit and Latin letter.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 5 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_code_page(data: bytes) -> str:
    """Text that is not UTF-8. A wrong code page can change how levels are spelt, but no number."""
    # Valid UTF-8 is kept, so that a level reads the same in files that were pasted together.
    western = data.decode("utf-8-sig", "surrogateescape").translate(_ESCAPED_TO_WESTERN)
    if not _NOT_WESTERN.search(western):
        return western
    from charset_normalizer import from_bytes

    words = dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][^,;\t\r\n\"]*", data)[:100_000])
    best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
    encoding = best.encoding if best else "cp1252"
    try:
        text = data.decode(encoding)
    except UnicodeError:
        encoding, text = "latin-1", data.decode("latin-1")
    example = re.search(r"\w{0,15}[^\0-\x7f]\w{0,15}", text)
    warn(
        f"the file is not UTF-8 and was read as {encoding}, which gives text such as "
        f"{example[0] if example else ''!r}. If that is wrong, pass encoding=..., such as 'cp1250'."
    )
    return text
