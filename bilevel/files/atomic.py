"""Write files whole or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bilevel.errors import InputError
from bilevel.files.text import PathLike


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same name, and move it to `path` on success."""
    with _staging(path) as (target, scratch):
        _require_replaceable(target)
        draft = scratch / Path(path).name
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def whole_folder(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary folder, and move it to `path` on success.

    In a folder that already exists, only files of the same name are replaced.
    """
    with _staging(path) as (target, scratch):
        if target.exists() and not target.is_dir():
            raise InputError(f"cannot write {path}: it is a file, not a folder")
        draft = scratch / "new"
        draft.mkdir()
        yield draft
        if target.exists():
            _merge(draft, target, scratch)
        else:
            draft.replace(target)


@contextmanager
def _staging(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """The real target, and a scratch folder on its file system so that a move is atomic."""
    try:
        target = Path(path).resolve()
        # A folder that exists may be a mount point, or have a parent that is not ours to write.
        home = target if target.is_dir() else target.parent
        home.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".bilevel-", dir=home) as scratch:
            yield target, Path(scratch)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _require_replaceable(target: Path) -> None:
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"cannot write {target}: it is {kind}")


def _merge(draft: Path, target: Path, scratch: Path) -> None:
    """Move the draft's files into `target`; if one fails, put the old ones back."""
    names = sorted(file.relative_to(draft) for file in draft.rglob("*") if file.is_file())
    for name in names:
        _require_replaceable(target / name)
    touched: list[tuple[Path, Path]] = []
    try:
        for number, name in enumerate(names):
            file, backup = target / name, scratch / str(number)
            file.parent.mkdir(parents=True, exist_ok=True)
            if file.exists():
                shutil.copymode(file, draft / name)
                file.replace(backup)
            touched.append((file, backup))
            (draft / name).replace(file)
    except BaseException:
        for file, backup in touched:
            if backup.exists():
                backup.replace(file)
            else:
                file.unlink(missing_ok=True)
        raise
