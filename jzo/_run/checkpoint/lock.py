"""One run at a time in a checkpoint folder."""

import contextlib
import pathlib
from collections.abc import Iterator

from jzo._core import checks

_NAME = ".jzo-lock"


@contextlib.contextmanager
def locked(folder: pathlib.Path, patience: float = 0) -> Iterator[None]:
    """Holds the system's lock on a file, which ends with the process that has it."""
    filelock = checks.optional_import("filelock", "checkpoint", "checkpoint=")
    # A soft lock is the file itself, and could outlive a killed run.
    lock = filelock.FileLock(folder / _NAME, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=patience)
    except filelock.Timeout:
        raise RuntimeError(
            f"The checkpoint folder {folder} is in use by another run. Nothing was "
            f"changed. Wait for that run to end, or give each run a folder of its own."
        ) from None
    except OSError:
        # A read-only folder can still be opened, and a disk without locks used. If
        # the folder is unusable, the first save says why.
        pass
    try:
        yield
    finally:
        if lock.is_locked:
            # Before the release: filelock starts again if its file has been removed.
            with contextlib.suppress(OSError):
                (folder / _NAME).unlink()
            lock.release()
