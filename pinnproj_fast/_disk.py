"""Writing files so that a failure or a kill never leaves half of one, and checking them."""

import os
import tempfile
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ._errors import InputError, importing_for


def prepare_output(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Creates the folder, and makes sure that the named files can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
        existing = [folder / name for name in names if (folder / name).exists()]
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"Cannot write to the folder {folder}: {cause}. Choose a folder that you can write to."
        ) from error
    for path in existing:
        if not path.is_file():
            raise InputError(f"{path} exists and is not a plain file. Choose another place.")
        if not overwrite:
            raise InputError(
                f"{path} already exists. Choose another place, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once it is complete."""
    with replacing_path(path) as partial, partial.open("wb") as file:
        yield file


@contextmanager
def replacing_path(path: Path) -> Iterator[Path]:
    """Likewise, for a library that opens the file itself."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Free some space or choose another place."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def check_archive(path: Path, max_bytes: int) -> None:
    """Raises unless the zip file is whole, and unpacks to no more than the limit."""
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
            raise ValueError(f"it holds more than {max_bytes:,} bytes")
        if archive.testzip() is not None:
            raise ValueError("a checksum does not match")


@contextmanager
def locked(folder: Path, what: str) -> Iterator[None]:
    """Holds the folder against other processes. A kill releases it too."""
    with importing_for("Saving a run"):
        from filelock import FileLock, Timeout

    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another {what} is running in {folder}. Wait for it, or choose another folder."
        ) from None
    with lock:
        yield


def remove_partial_files(folder: Path) -> None:
    """Those that a kill left behind. Only for the holder of the folder's lock."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        path.unlink(missing_ok=True)
