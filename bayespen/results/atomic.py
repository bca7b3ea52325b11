"""Writing a file so that a reader, or a crash, meets the old one or the new one and never half."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file to write, which takes the place of `path` only if the block succeeds."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}.part")
    try:
        draft.touch(exist_ok=False)
        if target.exists():
            # A file that was kept private stays private.
            shutil.copymode(target, draft)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        reason = error.strerror or error if target.parent.is_dir() else "its folder does not exist"
        raise ValueError(f"Cannot write {path}: {reason}.") from error
    finally:
        if draft.exists():
            draft.unlink()
