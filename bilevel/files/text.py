"""The one place that turns a file's bytes into text."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from bilevel.errors import InputError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES

_GZIP_MARK = b"\x1f\x8b"
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_readers: ContextVar[tuple[list[Path], ...]] = ContextVar("readers", default=())


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """Collect the files that are read inside the block, so that no output replaces one."""
    files: list[Path] = []
    token = _readers.set((*_readers.get(), files))
    try:
        yield files
    finally:
        _readers.reset(token)


def note_read(path: PathLike) -> None:
    """Tell `files_read` of a file, as one must when another library opens it."""
    for files in _readers.get():
        files.append(Path(path).absolute())


def read_bytes(path: PathLike) -> bytes:
    """The file's content, unless it is missing, unreadable or too large."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder, not a file")
        if file.stat().st_size <= MAX_FILE_BYTES:
            with file.open("rb") as stream:
                # A pipe has no size to ask for beforehand.
                content = stream.read(MAX_FILE_BYTES + 1)
            if len(content) <= MAX_FILE_BYTES:
                note_read(file)
                return content
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MB")


def read_text(path: PathLike, may_be_gzipped: bool = False) -> str:
    """The file's text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or a Windows code page."""
    content = read_bytes(path)
    if may_be_gzipped and content.startswith(_GZIP_MARK):
        content = _unzipped(content, path)
    try:
        text = _decode(content)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is damaged or not text: byte {error.start} is not valid {error.encoding}"
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path} is not a text file: line {line} holds a NUL byte")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _unzipped(content: bytes, path: PathLike) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            content = stream.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MB")
    return content


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 8 * min(even, odd)):
        return content.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Windows code pages agree on ASCII, in which every number and key is written. Taking
        # the wrong one can garble a comment or a label, but not a result.
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
