"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from pathlib import Path

from dualcomb.errors import ModelError


def replace_file(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Write `data` beside `path`, then rename it into place. Links and permissions are kept."""
    content = data.encode() if isinstance(data, str) else data
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(content)  # a pipe or a device must not be renamed over
        else:
            _swap(Path(path).resolve(), content)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"Cannot write {os.fspath(path)!r}: {reason}.") from error


def _swap(target: Path, content: bytes) -> None:
    draft = target.with_name(f".dualcomb-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
