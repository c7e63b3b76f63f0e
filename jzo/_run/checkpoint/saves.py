"""One save on disk: a manifest, and arrays written by Orbax."""

import contextlib
import hashlib
import json
import os
import pathlib
import re
import shutil
import tempfile
from typing import Any

import jax
import numpy as np

from jzo._core import checks
from jzo._run.checkpoint.snapshot import Snapshot

FORMAT_VERSION = 4
# Orbax takes a path for a pattern, so it is shown none with other characters.
_PLAIN_PATH = re.compile(r"[\w /.:,=+@~()-]*")


def orbax() -> Any:
    return checks.optional_import("orbax.checkpoint", "checkpoint", "checkpoint=")


def _checkpointer() -> Any:
    """Orbax, acting for this process alone."""
    ocp, me = orbax(), jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return contextlib.closing(ocp.Checkpointer(handler, multiprocessing_options=alone))


def _is_plain(path: pathlib.Path) -> bool:
    return _PLAIN_PATH.fullmatch(path.as_posix()) is not None


def _write_arrays(path: pathlib.Path, arrays: dict[str, np.ndarray]) -> None:
    with _checkpointer() as checkpointer:
        if _is_plain(path):
            checkpointer.save(path, arrays)
            return
        with tempfile.TemporaryDirectory(prefix="jzo-") as stage:
            checkpointer.save(pathlib.Path(stage, "arrays"), arrays)
            shutil.move(pathlib.Path(stage, "arrays"), path)


def _read_arrays(path: pathlib.Path) -> dict[str, np.ndarray]:
    # Format 1 let Orbax see any path. Where it misread one, it left the arrays whole
    # in the writing process's own folder, but made no index of them above that.
    is_indexed = (path / "manifest.ocdbt").exists()
    with contextlib.ExitStack() as stack:
        if not (is_indexed and _is_plain(path)):
            stage = stack.enter_context(tempfile.TemporaryDirectory(prefix="jzo-"))
            copy = shutil.copytree(path, pathlib.Path(stage, "arrays"))
            for own in () if is_indexed else path.glob("ocdbt.process_*"):
                shutil.copytree(own, copy, dirs_exist_ok=True)
            path = copy
        arrays = stack.enter_context(_checkpointer()).restore(path)
    return {name: np.asarray(array) for name, array in arrays.items()}


def digest(saved: Snapshot) -> str:
    total = hashlib.sha256(json.dumps([saved.solver, saved.variables]).encode())
    for name, array in sorted(saved.arrays.items()):
        total.update(f"{name}{array.dtype}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


def sync(path: pathlib.Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def manifest_of(path: pathlib.Path) -> dict[str, Any]:
    return json.loads((path / "manifest.json").read_text())


def _verified(path: pathlib.Path, manifest: dict[str, Any]) -> Snapshot:
    arrays = _read_arrays(path / "arrays")
    saved = Snapshot(manifest["solver"], manifest["variables"], arrays)
    if digest(saved) != manifest["sha256"]:
        raise ValueError("its contents do not match their checksum")
    return saved


def write(path: pathlib.Path, saved: Snapshot) -> None:
    """Returns only when the save is flushed to disk, and has been read back."""
    path.mkdir(parents=True)
    _write_arrays(path / "arrays", saved.arrays)
    manifest = {
        "format_version": FORMAT_VERSION,
        "solver": saved.solver,
        "variables": saved.variables,
        "sha256": digest(saved),
    }
    (path / "manifest.json").write_text(json.dumps(manifest, indent=1) + "\n")
    for entry in [*path.rglob("*"), path]:
        sync(entry)
    try:
        _verified(path, manifest_of(path))
    except Exception as error:  # Orbax raises many kinds
        raise OSError(f"the new save could not be read back ({error})") from error


def read(path: pathlib.Path) -> tuple[Snapshot, dict[str, Any]]:
    """A save as it was written, and its manifest."""
    try:
        manifest = manifest_of(path)
        version = manifest["format_version"]
        if version <= FORMAT_VERSION:
            return _verified(path, manifest), manifest
    except Exception as error:  # Orbax raises many kinds
        raise ValueError(
            f"The checkpoint {path} is damaged or unreadable ({str(error)[:200]}). It "
            f"was left as it is. Restore it from a copy, or use another folder."
        ) from error
    raise ValueError(
        f"The checkpoint {path} has format version {version}, newer than the "
        f"{FORMAT_VERSION} that this jzo reads. It was left as it is. Upgrade jzo."
    )
