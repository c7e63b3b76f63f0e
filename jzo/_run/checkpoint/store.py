"""The folder of a run's saves. docs/details.md describes the format."""

import contextlib
import os
import pathlib
import re
import shutil
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jzo._core.pytree import named_leaves, with_leaves
from jzo._run.checkpoint import lock, saves, snapshot
from jzo._run.checkpoint.former import formats, rules
from jzo._run.checkpoint.snapshot import PENDING, STATE, Snapshot
from jzo._run.records import Run, RunConfig
from jzo._solvers.saved import CHOICES

_SAVE = re.compile(r"save-(\d{9,})")
_SCRATCH = ".jzo-scratch"  # holds a save that is half written or half removed
# A Path turns gs://bucket into gs:/bucket. One letter is a Windows drive.
_URL = re.compile(r"://|^[a-z][\w+.:-]+:[/\\]", re.IGNORECASE)


class Store:
    """The checkpoints of one run. If processes share it, the first one keeps them.

    `load` and `save` are for use inside `locked`.
    """

    _migrated: str | None = None  # the checksum of what an older format turned into
    former_ask: rules.FormerAsk | None = None  # what that format had asked for

    def __init__(self, folder: Any, solver: str, is_shared: bool = False) -> None:
        if not isinstance(folder, str | os.PathLike) or _URL.search(str(folder)):
            raise TypeError(
                f"checkpoint must be the path of a local or mounted folder, but got "
                f"{folder!r}. To save in a bucket, mount it and pass the mount's path."
            )
        saves.orbax()
        self.folder = pathlib.Path(folder).expanduser().absolute()
        self.solver, self.is_shared = solver, is_shared
        self._keeps = not is_shared or jax.process_index() == 0
        self._on_disk: str | None = None  # the checksum of the save that was last seen

    def locked(self, patience: float = 0) -> contextlib.AbstractContextManager:
        """Keeps other runs out, or raises if one is still in after so many seconds."""
        if not self._keeps:
            return contextlib.nullcontext()
        return lock.locked(self.folder, patience)

    def _saves(self) -> list[tuple[int, pathlib.Path]]:
        entries = self.folder.iterdir() if self.folder.is_dir() else ()
        matches = ((_SAVE.fullmatch(entry.name), entry) for entry in entries)
        return sorted((int(match[1]), entry) for match, entry in matches if match)

    def load(self, config: RunConfig, fresh: Run) -> tuple[Run, list[np.ndarray]]:
        """The saved run and the values told since, or `fresh` if there is none."""
        run, pending = fresh, []
        if self._keeps and (found := self._saves()):
            path = found[-1][1]
            saved, manifest = saves.read(path)
            source, version = f"The checkpoint {path}", manifest["format_version"]
            is_old = version < saves.FORMAT_VERSION
            if is_old:
                saved = formats.migrated(saved, version, config, fresh, source)
            run = snapshot.restore(saved, config, fresh, source)
            self.former_ask = rules.ask_in(saved.arrays)
            names = sorted(name for name in saved.arrays if name.startswith(PENDING))
            pending = [saved.arrays[name] for name in names]
            self._on_disk = manifest["sha256"]
            if is_old:  # it stays on disk until the run has something new to save
                self._migrated = saves.digest(self._snapshot(run, pending))
        return self._of_first_process(config, run) if self.is_shared else run, pending

    def _of_first_process(self, config: RunConfig, run: Run) -> Run:
        mine = snapshot.take(self.solver, run).arrays
        # Its choices decide which arrays there are, so they go first.
        choices = {k: one for k, one in mine.items() if k.startswith(STATE + CHOICES)}
        theirs = choices and multihost_utils.broadcast_one_to_all(choices)
        if theirs != choices:
            run = snapshot.rebuilt(mine | theirs, config, run)
            mine = snapshot.take(self.solver, run).arrays
        shared = multihost_utils.broadcast_one_to_all(mine)
        leaves = [shared.get(name, leaf) for name, leaf in named_leaves(run).items()]
        return with_leaves(run, leaves)

    def _snapshot(self, run: Run, pending: Iterable[np.ndarray]) -> Snapshot:
        saved = snapshot.take(self.solver, run)
        saved.arrays.update({f"{PENDING}{i}": one for i, one in enumerate(pending)})
        return saved

    def save(self, run: Run, pending: tuple[np.ndarray, ...] = ()) -> None:
        """Writes a new save beside the last, and removes that only afterwards."""
        if not self._keeps:
            return
        saved = self._snapshot(run, pending)
        if (digest := saves.digest(saved)) in (self._on_disk, self._migrated):
            return
        self._refuse_if_overtaken(digest)
        scratch = self.folder / _SCRATCH
        try:
            shutil.rmtree(scratch, ignore_errors=True)
            older = self._saves()
            saves.write(scratch / "new", saved)
            number = older[-1][0] + 1 if older else 0
            (scratch / "new").rename(self.folder / f"save-{number:09d}")
            self._on_disk, self._migrated = digest, None
            saves.sync(self.folder)
            for _, path in older:
                path.rename(scratch / path.name)
        except Exception as error:  # Orbax reports a full disk as a ValueError
            raise OSError(
                f"Could not write a checkpoint to {self.folder}: {str(error)[:300]}. "
                f"The last good checkpoint there is unchanged. Free some space or make "
                f"the folder writable, then run again to resume."
            ) from error
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _refuse_if_overtaken(self, digest: str) -> None:
        """An `AskTell` holds no lock between calls, and some disks have no locks."""
        try:
            latest = saves.manifest_of(self._saves()[-1][1])["sha256"]
        except (LookupError, OSError, ValueError):  # there is no save to lose
            return
        if latest not in (self._on_disk, digest):
            raise RuntimeError(
                f"Another run has saved to {self.folder} since this one last did. "
                f"Nothing was saved or recorded. To go on from that save, call "
                f"minimize again or make a new AskTell. Or use another folder."
            )
