"""Reading users' files within limits, and writing ours atomically."""

import codecs
import errno
import json
import os
import re
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aoi_env.base.errors import InputError, brief

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp866", "cp932", "gbk", "cp949", "cp950"]
_CONTROL_BYTES = bytes([*range(8), *range(14, 26), *range(28, 32)])
SNIFF_BYTES = 1 << 16
_WIDE_ZEROS, _STRAY_ZEROS = 1 / 4, 1 / 40  # UTF-16 of mostly ASCII has a zero in every other byte, and few between.
_BINARY_SHARE = 1 / 100  # Text has fewer control bytes than this.
NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2, 2, 3)  # In seconds.


def check_file(path: Path, limit: int) -> None:
    """Refuse, before reading it, a file that is missing, empty or above `limit` bytes."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file; check the path.")
    if not path.is_file():
        raise InputError(f"{path}: this is not a regular file; give the path of one.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: the file is not readable; check its permissions.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty; save it again with its content.")
    if size > limit:
        raise InputError(f"{path}: the file has {size >> 20} MiB; the limit is {limit >> 20} MiB. Use a part of it.")


def detect_encoding(path: Path, telling: re.Pattern[str] | None = None) -> str:
    """The encoding of a text file, by its first 64 KiB. A code page in which `telling` words appear is the one."""
    with path.open("rb") as file:
        head = file.read(SNIFF_BYTES)
    if (marked := json.detect_encoding(head)) in ("utf-8-sig", "utf-16", "utf-32"):  # By a byte order mark.
        return marked
    head = head.rstrip(b"\0") or head  # A crash can leave a log padded with zeros.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > _WIDE_ZEROS * len(head) and min(even, odd) < _STRAY_ZEROS * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(head) - len(head.translate(None, _CONTROL_BYTES)) > _BINARY_SHARE * len(head):
        raise InputError(f"{path}: this is a binary file, not text; export it as text (UTF-8).")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _code_page(head, telling)
    return "utf-8"


def _code_page(head: bytes, telling: re.Pattern[str] | None) -> str:
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in head.splitlines() if not line.isascii())
    for page in _CODE_PAGES:
        if telling and telling.search(foreign.decode(page, "replace")):
            return page
    # A few accents among ASCII letters are too little for detection, and Western is then the likeliest page.
    if not re.search(rb"[\x80-\xff]{3}", head):
        return "cp1252"
    best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    page = best.encoding if best else "cp1252"
    with suppress(UnicodeDecodeError):
        # Most Chinese is also valid Korean, but then with Hanja among the syllables, which real Korean hardly has.
        if (
            page == "cp949"
            and re.search("[\u4e00-\ufaff](?<![\uac00-\ud7a3])", foreign.decode(page))
            and foreign.decode("gbk")
        ):
            return "gbk"
    return page


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write under the name that the user knows."""
    try:
        yield
    except OSError as error:
        cure = "make room" if error.errno in NO_ROOM else "check the folder and its permissions"
        raise OSError(error.errno, f"{path}: it cannot be written ({error.strerror or error}); {cure}.") from error


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, a file that could not be made."""
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    with writing(path):
        tempfile.TemporaryFile(dir=folder).close()


def _replace(scratch: Path, path: Path) -> None:
    """Windows refuses while a reader, such as a virus scanner, has either file open. That soon passes."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(scratch, path)
        time.sleep(pause)
    os.replace(scratch, path)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once the block has written it whole."""
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            _replace(scratch, path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def strict_json(value: Any, indent: int | None = 2) -> str:
    """JSON that any parser reads: a figure that is not finite becomes null."""
    with suppress(ValueError):  # Most values have no such figure.
        return json.dumps(value, indent=indent, allow_nan=False)
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)  # The constants are NaN and ±Infinity.
    return json.dumps(finite, indent=indent)


def check_version(version: object, newest: int, where: object) -> None:
    """Refuse a file whose format this release does not know."""
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"{where}: format_version is {brief(version)}; it must be a whole number from 1 to {newest}.")
    if version > newest:
        raise InputError(
            f"{where}: format_version is {version}, newer than the {newest} that this release reads; upgrade aoi-env."
        )
