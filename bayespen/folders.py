"""A temporary home for other libraries' caches, where the user's own cannot be written to.

PyTensor and ArviZ fail on import without a folder, and matplotlib complains.
"""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path


def find_room_for_caches() -> None:
    """Redirect each cache whose usual folder is read-only. On most machines this does nothing."""
    home, flags = os.path.expanduser("~"), os.environ.get("PYTENSOR_FLAGS", "")
    cache = os.environ.get("XDG_CACHE_HOME") or f"{home}/.cache"
    config = os.environ.get("XDG_CONFIG_HOME") or f"{home}/.config"
    usual = {
        "XDG_CACHE_HOME": cache,
        "MPLCONFIGDIR": os.environ.get("MPLCONFIGDIR") or f"{config}/matplotlib",
    }
    if "compiledir" not in flags and not _set_in_pytensorrc(home):
        usual["PYTENSOR_FLAGS"] = f"{home}/.pytensor"
    lacking = [name for name, folder in usual.items() if not _can_write(Path(folder))]
    if lacking and (room := _temporary_folder()):
        setting = f"{flags},base_compiledir={room}".lstrip(",")
        os.environ.update({name: setting if name == "PYTENSOR_FLAGS" else room for name in lacking})


def _set_in_pytensorrc(home: str) -> bool:
    with suppress(OSError, UnicodeError):
        return "compiledir" in Path(os.environ.get("PYTENSORRC", f"{home}/.pytensorrc")).read_text()
    return False


def _can_write(folder: Path) -> bool:
    """Whether the folder takes files, or could be made."""
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _temporary_folder() -> str | None:
    # A container whose disks are all read-only usually still has shared memory.
    for parent in (None, "/dev/shm"):
        with suppress(OSError):
            room = tempfile.mkdtemp(prefix="bayespen-", dir=parent)
            atexit.register(shutil.rmtree, room, ignore_errors=True)
            return room
    return None
