"""Checkpoints on disk. docs/checkpoints.md describes the format."""

import contextlib
import hashlib
import json
import os
import pathlib
import re
import shutil
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jzo import _checks
from jzo._pytree import named_leaves, with_leaves
from jzo._run import migration, snapshot
from jzo._run.snapshot import PENDING, Snapshot
from jzo._run.task import Run, Task

FORMAT_VERSION = 2
_SAVE = re.compile(r"save-(\d{9,})")
_SCRATCH = ".jzo-scratch"  # holds a save that is half written or half removed


def _orbax() -> Any:
    return _checks.optional_import("orbax.checkpoint", "checkpoint", "checkpoint=")


def _checkpointer() -> Any:
    """Orbax, acting for this process alone."""
    ocp, me = _orbax(), jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return contextlib.closing(ocp.Checkpointer(handler, multiprocessing_options=alone))


def _digest(saved: Snapshot) -> str:
    digest = hashlib.sha256(json.dumps([saved.solver, saved.variables]).encode())
    for name, array in sorted(saved.arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _sync(path: pathlib.Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write(path: pathlib.Path, saved: Snapshot) -> None:
    path.mkdir(parents=True)
    with _checkpointer() as checkpointer:
        checkpointer.save(path / "arrays", saved.arrays)
    manifest = {
        "format_version": FORMAT_VERSION,
        "solver": saved.solver,
        "variables": saved.variables,
        "sha256": _digest(saved),
    }
    (path / "manifest.json").write_text(json.dumps(manifest, indent=1) + "\n")
    for entry in [*path.rglob("*"), path]:
        _sync(entry)


def _read(path: pathlib.Path) -> tuple[Snapshot, int]:
    """A save as it was written, and its format version."""
    try:
        manifest = json.loads((path / "manifest.json").read_text())
        version = manifest["format_version"]
        if version <= FORMAT_VERSION:
            with _checkpointer() as checkpointer:
                arrays = checkpointer.restore(path / "arrays")
            arrays = {name: np.asarray(array) for name, array in arrays.items()}
            saved = Snapshot(manifest["solver"], manifest["variables"], arrays)
            if _digest(saved) != manifest["sha256"]:
                raise ValueError("its contents do not match their checksum")
            return saved, version
    except Exception as error:  # Orbax raises many kinds
        raise ValueError(
            f"The checkpoint {path} is damaged or unreadable ({str(error)[:200]}). It "
            f"was left as it is. Restore it from a copy, or use another folder."
        ) from error
    raise ValueError(
        f"The checkpoint {path} has format version {version}, newer than the "
        f"{FORMAT_VERSION} that this jzo reads. It was left as it is. Upgrade jzo."
    )


class Store:
    """The checkpoints of one run. If processes share it, the first one keeps them."""

    def __init__(self, folder: Any, solver: str, is_shared: bool = False) -> None:
        if not isinstance(folder, str | os.PathLike) or "://" in str(folder):
            raise TypeError(
                f"checkpoint must be the path of a local or mounted folder, but got "
                f"{folder!r}."
            )
        _orbax()
        self.folder = pathlib.Path(folder).expanduser().absolute()
        self.solver, self.is_shared = solver, is_shared
        self._keeps = not is_shared or jax.process_index() == 0
        self._on_disk: str | None = None

    def _saves(self) -> list[tuple[int, pathlib.Path]]:
        entries = self.folder.iterdir() if self.folder.is_dir() else ()
        matches = ((_SAVE.fullmatch(entry.name), entry) for entry in entries)
        return sorted((int(match[1]), entry) for match, entry in matches if match)

    def load(self, task: Task, fresh: Run) -> tuple[Run, list[np.ndarray]]:
        """The saved run and the values told since, or `fresh` if there is none."""
        run, pending = fresh, []
        if self._keeps and (saves := self._saves()):
            path = saves[-1][1]
            saved, version = _read(path)
            source = f"The checkpoint {path}"
            if version == 1:
                snapshot.check(saved, self.solver, fresh, source)
                saved = migration.from_format_1(saved, task, fresh)
            run = snapshot.restore(saved, self.solver, fresh, source)
            names = sorted(name for name in saved.arrays if name.startswith(PENDING))
            pending = [saved.arrays[name] for name in names]
            # An older format stays on disk until the run has something new to save.
            is_old = version < FORMAT_VERSION
            self._on_disk = _digest(self._snapshot(run, pending) if is_old else saved)
        if self.is_shared:
            mine = snapshot.take(self.solver, run)
            shared = multihost_utils.broadcast_one_to_all(mine.arrays)
            leaves = named_leaves(run) | shared
            run = with_leaves(run, leaves.values())
        return run, pending

    def _snapshot(self, run: Run, pending: Iterable[np.ndarray]) -> Snapshot:
        saved = snapshot.take(self.solver, run)
        saved.arrays.update({f"{PENDING}{i}": one for i, one in enumerate(pending)})
        return saved

    def save(self, run: Run, pending: tuple[np.ndarray, ...] = ()) -> None:
        """Writes a new save beside the last, and removes that only afterwards."""
        if not self._keeps:
            return
        saved = self._snapshot(run, pending)
        if (digest := _digest(saved)) == self._on_disk:
            return
        scratch = self.folder / _SCRATCH
        try:
            shutil.rmtree(scratch, ignore_errors=True)
            older = self._saves()
            _write(scratch / "new", saved)
            number = older[-1][0] + 1 if older else 0
            (scratch / "new").rename(self.folder / f"save-{number:09d}")
            _sync(self.folder)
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
        self._on_disk = digest
