"""Write files whole or not at all, and find out beforehand whether that will work."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bilevel.errors import InputError
from bilevel.files.text import PathLike


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same name, and move it to `path` on success."""
    with _staging(path, is_folder=False) as (target, scratch):
        draft = scratch / Path(path).name
        yield draft
        _flush(draft)
        if target.exists():
            shutil.copymode(target, draft)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.replace(target)
        _flush(target.parent)


@contextmanager
def whole_folder(path: PathLike, remove: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty temporary folder, and move it to `path` on success.

    In a folder that already exists, only files of the same name are replaced, and those named in
    `remove` go.
    """
    with _staging(path, is_folder=True) as (target, scratch):
        draft = scratch / "new"
        draft.mkdir()
        yield draft
        for entry in (*draft.rglob("*"), draft):
            _flush(entry)
        if target.exists():
            _merge(draft, target, scratch, remove)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            draft.replace(target)
            _flush(target.parent)


def check_writable(path: PathLike, is_folder: bool = False) -> None:
    """Raise now what writing to `path` would raise after a long solve. Nothing is left behind."""
    with _staging(path, is_folder) as (target, scratch):
        trial = scratch / target.relative_to(scratch.parent) / "trial"
        trial.parent.mkdir(parents=True, exist_ok=True)
        trial.write_bytes(b"room")


def is_same_file(one: PathLike, other: PathLike) -> bool:
    """Through links and other spellings too, and for files that are yet to be written."""
    try:
        return Path(one).samefile(other)
    except (OSError, ValueError):
        return os.path.realpath(one) == os.path.realpath(other)


@contextmanager
def _staging(path: PathLike, is_folder: bool) -> Iterator[tuple[Path, Path]]:
    """The real target, and a scratch folder on its file system so that a move is atomic."""
    if not os.fspath(path).strip() or "\0" in os.fspath(path):
        raise InputError(f"cannot write {os.fspath(path)!r}: that is not a name")
    try:
        target = Path(os.path.realpath(path))
        # A folder that exists may be a mount point, or have a parent that is not ours to write.
        home = next(one for one in (target, *target.parents) if os.path.lexists(one))
        if home == target and not is_folder:
            _require_replaceable(target)
            home = target.parent
        if not home.is_dir():
            raise InputError(f"cannot write {path}: {home} is a file, not a folder")
        # Not tempfile's private folder: on Windows, what is made in it stays private when moved.
        scratch = home / f".bilevel-{secrets.token_hex(6)}"
        scratch.mkdir()
        try:
            yield target, scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _require_replaceable(target: Path) -> None:
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"cannot write {target}: it is {kind}")
    # A rename would get past the user's protection.
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {target}: it is read-only")


def _flush(path: Path) -> None:
    """Without this, a power cut after the rename can leave an empty file under the new name."""
    if path.is_dir():
        with suppress(OSError):  # Windows and some network drives do not flush folders
            _sync(os.open(path, os.O_RDONLY))
    else:
        _sync(os.open(path, os.O_RDWR))


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _merge(draft: Path, target: Path, scratch: Path, remove: Iterable[str]) -> None:
    """Move the old files out, then the draft's in, so that not even a crash mixes the two."""
    names = sorted(file.relative_to(draft) for file in draft.rglob("*") if file.is_file())
    for name in names:
        _require_replaceable(target / name)
        if (target / name).exists():
            shutil.copymode(target / name, draft / name)
    old = [target / name for name in (*names, *map(Path, remove))]
    moves = [(file, scratch / str(number)) for number, file in enumerate(old)]
    moves += [(draft / name, target / name) for name in names]
    done: list[tuple[Path, Path]] = []
    try:
        for source, destination in moves:
            if source.is_file():
                destination.parent.mkdir(parents=True, exist_ok=True)
                done.append((source, destination))
                source.replace(destination)
    except BaseException:
        for source, destination in reversed(done):
            if os.path.lexists(destination):
                destination.replace(source)
        raise
    for folder in {file.parent for file in old}:
        _flush(folder)
