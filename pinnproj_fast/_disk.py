"""Writing files so that a failure or a kill never leaves half of one, and checking them."""

import os
import shutil
import signal
import tempfile
import threading
import uuid
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ._errors import InputError, importing_for

_FREE_SPACE = "Free some space or choose another place."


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
    """The same as ``replacing``, for a library that opens the file itself."""
    partial = _partial_path(path.parent)
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. {_FREE_SPACE}") from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_all(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """A hidden folder, whose files take the place of the named ones only once all are complete.

    A named file that the block does not write is removed, so that no old one is left among the new.
    """
    partial = _partial_path(folder)
    try:
        partial.mkdir()
        yield partial
        with deferred_signals() as received:
            for name in names:
                if (partial / name).exists():
                    (partial / name).replace(folder / name)
                else:
                    (folder / name).unlink(missing_ok=True)
        if signal.SIGINT in received:
            signal.raise_signal(signal.SIGINT)
    except InputError as error:  # The user knows nothing of the hidden folder.
        raise InputError(str(error).replace(str(partial), str(folder))) from error
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. {_FREE_SPACE}") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _partial_path(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Notes Ctrl-C and SIGTERM, so that work can stop where it is safe. SIGTERM then takes effect.

    A second Ctrl-C acts at once.
    """
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if signal.SIGTERM in received:
        signal.raise_signal(signal.SIGTERM)


def check_archive(path: Path, max_bytes: int) -> None:
    """Raises unless the zip file is whole, and unpacks to no more than the limit."""
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
            raise ValueError(f"it holds more than {max_bytes:,} bytes")
        if archive.testzip() is not None:
            raise ValueError("a checksum does not match")


@contextmanager
def locked(folder: Path, what: str) -> Iterator[None]:
    """Holds the folder against other processes. A kill releases it, where locks work."""
    with importing_for("Saving a run"):
        from filelock import FileLock, Timeout

    path = folder / ".lock"
    try:
        lock = FileLock(path).acquire(timeout=0)
    except Timeout:
        # Where the file system has no locks, the file itself is the lock, and outlives a kill.
        raise InputError(
            f"Another {what} is running in {folder}. Wait for it, or choose another folder. If it "
            f"was killed, delete {path}."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot lock {folder}: {error.strerror}. If no other {what} uses it, delete {path}. "
            "Otherwise choose another folder."
        ) from error
    with lock:
        yield


def remove_partial_files(folder: Path) -> None:
    """Removes what a kill has left half written. Only the holder of the folder's lock may."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
