"""The window's own checkpoints, and finding those that an earlier window has left."""

import os
import platform
import re
import secrets
import zlib
from contextlib import suppress
from pathlib import Path

import psutil

from napari_pmace.gui.control.preferences import Checkpoints, home

_HOST = f"{zlib.crc32(platform.node().encode()):08x}"  # a home may be shared between computers
_NAME = re.compile(rf"run-{_HOST}-(\d+)-[0-9a-f]+\.h5")
_CLOCK_SLACK_S = 1.0  # a process's start and a file's date come from clocks of their own


def new_checkpoint(checkpoints: Checkpoints) -> Path:
    """Name a checkpoint of this process."""
    return _folder(checkpoints) / f"run-{_HOST}-{os.getpid()}-{secrets.token_hex(4)}.h5"


def orphans(checkpoints: Checkpoints) -> list[Path]:
    """Return the checkpoints whose window is gone, newest first."""
    found = []
    for path in _folder(checkpoints).glob("run-*.h5"):
        with suppress(OSError):
            changed, name = path.stat().st_mtime, _NAME.fullmatch(path.name)
            if name and not _was_running(int(name[1]), changed):
                found.append((changed, path))
    return [path for _, path in sorted(found, reverse=True)]


def discard(checkpoint: Path | None) -> None:
    """Delete a checkpoint, and whatever a crash left of the one that was to follow it."""
    if checkpoint is not None:
        with suppress(OSError):
            for path in (checkpoint, *checkpoint.parent.glob(f".{checkpoint.name}.part-*")):
                path.unlink(missing_ok=True)


def _folder(checkpoints: Checkpoints) -> Path:
    return checkpoints.folder or home() / "checkpoints"


def _was_running(pid: int, when: float) -> bool:
    """Tell whether a process lives that did so at `when`. After a restart, numbers come again."""
    try:
        return pid == os.getpid() or psutil.Process(pid).create_time() <= when + _CLOCK_SLACK_S
    except psutil.Error:
        return False
