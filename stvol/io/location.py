"""A folder on a disk or in object storage, with the few file operations that a store needs.

Names are always taken literally, never as glob patterns. A write is atomic, and durable once it returns.
"""

import os
import reprlib
import shutil
import uuid
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import fsspec

from stvol.errors import StvolError

PRIVATE = ".stvol-"  # begins the name of every lock, marker and unfinished file
UNFINISHED = f"{PRIVATE}writing-"
_STORAGE_LIBRARIES = ("botocore", "aiobotocore", "aiohttp")  # their errors are not OSErrors
_SYNCING_THREADS = 8
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


@dataclass(frozen=True)
class Location:
    """An absolute path or an fsspec URL. Credentials come from the environment of the process that uses it."""

    url: str

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> Self:
        """Check a path or URL that a user gave, and make it absolute."""
        if not isinstance(path, str | os.PathLike) or not (url := os.fspath(path)):
            raise StvolError(f"Expected a path or a URL, not {reprlib.repr(path)}.")
        url = url.removeprefix("file://")
        if "@" in (remote := url.partition("://")[2]).partition("/")[0] or "?" in remote:
            raise StvolError("Leave credentials out of the store's URL; give them in the environment.")
        return cls(url.rstrip("/") if "://" in url else os.path.abspath(os.path.expanduser(url)))

    def __str__(self) -> str:
        return self.url

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def same_as(self, other: "Location") -> bool:
        """Return whether both name one place, also through links, bind mounts or another spelling of the protocol."""
        if self.local != other.local:
            return False
        if not self.local:
            return self.filesystem() == other.filesystem()
        try:
            return os.path.samefile(self.url, other.url)
        except OSError:
            return os.path.realpath(self.url) == os.path.realpath(other.url)

    def filesystem(self) -> tuple[Any, str]:
        """Return the fsspec file system, and the path within it."""
        try:
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            raise StvolError(f"{self} needs a package that is missing ({error}): pip install 'stvol[s3]'") from error
        except ValueError as error:
            raise StvolError(f"{self} is not a URL that fsspec knows: {error}") from error

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn a failure of the storage into an error that says how to continue."""
        try:
            yield
        except Exception as error:
            library = type(error).__module__.partition(".")[0]
            if not (library in _STORAGE_LIBRARIES or (isinstance(error, OSError) and library == "builtins")):
                raise
            raise StvolError(
                f"The storage at {self} failed: {error}. Whatever was finished is kept; "
                "correct that, and run the job again to resume."
            ) from error

    def read(self, key: str) -> bytes | None:
        """Return the contents of a file, or None if there is no such file."""
        with suppress(*_ABSENT):
            if self.local:
                return Path(self.url, key).read_bytes()
            files, path = self.filesystem()
            return bytes(files.cat_file(f"{path}/{key}"))
        return None

    def exists(self, key: str) -> bool:
        if self.local:
            return os.path.exists(f"{self.url}/{key}")
        files, path = self.filesystem()
        return bool(files.exists(f"{path}/{key}"))

    def names(self) -> list[str]:
        """Return the names of the files and folders directly inside."""
        files, path = self.filesystem()
        with suppress(*_ABSENT):
            found = (name.rstrip("/") for name in files.ls(path, detail=False))
            return sorted(name.rpartition("/")[2] for name in found if name != path)
        return []

    def files_under(self, folder: str) -> list[str]:
        """Return the keys of all files in a folder, at any depth."""
        if self.local:
            found = os.walk(f"{self.url}/{folder}")
            keys = (f"{parent[len(self.url) + 1 :]}/{name}" for parent, _, names in found for name in names)
            return sorted(key.replace(os.sep, "/") for key in keys)
        files, path = self.filesystem()
        return [name[len(path) + 1 :] for name in files.find(f"{path}/{folder}")]

    def put(self, key: str, contents: bytes | memoryview) -> None:
        """Write one file."""
        with self.batch() as batch:
            batch.put(key, contents)

    @contextmanager
    def batch(self) -> Iterator["Batch"]:
        """Yield a batch of writes, all of which are durable once the context is left."""
        batch = Batch(self)
        try:
            yield batch
            batch.commit()
        except BaseException:
            batch.abandon()
            raise

    def delete(self, key: str, durably: bool = True) -> None:
        """Delete a file, or a folder with all that it holds. A link is deleted, and not followed.

        Unless `durably`, a power cut can undo the deletion until the folder that held it is next synced.
        """
        if not self.local:
            files, path = self.filesystem()
            for name in files.find(f"{path}/{key}"):
                with suppress(FileNotFoundError):
                    files.rm_file(name)
            return
        target = Path(self.url, key)
        if target.is_dir() and not target.is_symlink():
            shutil.rmtree(target)
        elif os.path.lexists(target):
            target.unlink()
        else:
            return
        if durably:
            sync_folder(target.parent)


class Batch:
    """Files that are synced together, which takes a disk far less time than syncing each in turn.

    Each appears whole or not at all. In object storage that is so for any write, and nothing needs syncing.
    """

    def __init__(self, place: Location) -> None:
        self._place = place
        self._drafts: dict[str, str] = {}  # for each file written under a temporary name, its final name
        self._folders: set[str] = set()

    def put(self, key: str, contents: bytes | memoryview) -> None:
        if not self._place.local:
            files, path = self._place.filesystem()
            files.pipe_file(f"{path}/{key}", bytes(contents))
            return
        draft = f"{self._folder_for(key)}/{UNFINISHED}{uuid.uuid4().hex}"
        self._drafts[draft] = f"{self._place.url}/{key}"
        with open(draft, "wb") as file:
            file.write(contents)

    def copy(self, source: str, key: str) -> None:
        """Copy a file to a new key. A disk makes a hard link where it can, and object storage copies on the server."""
        url = self._place.url
        if not self._place.local:
            files, path = self._place.filesystem()
            files.cp_file(f"{path}/{source}", f"{path}/{key}")
            return
        self._folder_for(key)
        try:
            os.link(f"{url}/{source}", f"{url}/{key}")
        except OSError:
            self.put(key, Path(url, source).read_bytes())

    def commit(self) -> None:
        _together(sync_file, self._drafts)
        for draft, name in self._drafts.items():
            os.replace(draft, name)
        _together(sync_folder, self._folders)

    def abandon(self) -> None:
        for draft in self._drafts:
            with suppress(OSError):
                os.remove(draft)

    def _folder_for(self, key: str) -> str:
        """Create the folder of a file. Its parents are synced too, since another thread may have just made them."""
        folder, parts = self._place.url, key.split("/")[:-1]
        if folder not in self._folders:
            make_folder(Path(folder))
            self._folders.add(folder)
        for part in parts:
            if (folder := f"{folder}/{part}") not in self._folders and not os.path.isdir(folder):
                with suppress(FileExistsError):
                    os.mkdir(folder)
            self._folders.add(folder)
        return folder


def _together(sync: Callable[[str], None], paths: Collection[str]) -> None:
    """Sync many paths from several threads. A file system serves all that are waiting with one write of its journal."""
    if len(paths) < _SYNCING_THREADS:
        for path in paths:
            sync(path)
        return
    with ThreadPoolExecutor(_SYNCING_THREADS) as pool:
        list(pool.map(sync, paths))


def make_folder(folder: Path) -> None:
    """Create a folder and its parents, durably."""
    if not folder.is_dir():
        folder = Path(os.path.realpath(folder))
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def sync_file(path: str | Path) -> None:
    """Make the contents of a file survive a power cut."""
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_folder(folder: str | Path) -> None:
    """Make the names in a folder survive a power cut. Windows and some network disks do not offer this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
