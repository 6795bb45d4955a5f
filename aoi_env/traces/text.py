"""From a file to its lines, within the limits."""

import gzip
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aoi_env.base.errors import InputError
from aoi_env.base.files import detect_encoding
from aoi_env.traces.recording import within_limit

MAX_BYTES = 2 << 30
MAX_LINE = 1 << 16
_CHUNK = 1 << 20
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")  # Left by a terminal that coloured the output.
_LIST_OF_TIMES = re.compile(r"\S{1,255}( \(\S+\))? +: [-\d. ]{20}")  # fping -C puts a whole run on one line.
# Words that measurement files have. A few of them are too little for statistics to tell the code page.
_TELLING = re.compile("延迟|时延|延时|时间|序号|毫秒|延遲|遅延|時間|応答|지연|시간|[Зз]адерж|[Вв]ремя")


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself; or, for gzip, a scratch copy of its content."""
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    if not is_gzip:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy, lines = Path(folder, "content"), 0
        try:
            with gzip.open(path) as packed, copy.open("wb") as file:
                while chunk := packed.read(_CHUNK):
                    lines = within_limit(lines + chunk.count(b"\n"), "lines")
                    if file.write(chunk) and file.tell() > MAX_BYTES:
                        raise InputError(f"it unpacks to more than {MAX_BYTES >> 20} MiB, the limit; use a part of it.")
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"the gzip file is cut off or damaged ({error}); copy it again.") from None
        yield copy


class Text:
    """A text file. Iterating gives its lines, as often as need be."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.encoding = detect_encoding(path, _TELLING)
        # Counting lines is a hundred times faster than parsing them, so a file past the limit is refused first.
        feeds, returns, last = 0, 0, b""
        with self.path.open("rb") as file:
            while chunk := file.read(_CHUNK):
                feeds, returns, last = feeds + chunk.count(b"\n"), returns + chunk.count(b"\r"), chunk
                within_limit(max(feeds, returns), "lines")
        is_closed = last.rstrip(b"\0").endswith((b"\n", b"\r"))
        self.count = max(feeds, returns) + (0 if is_closed else 1)

    def read(self, size: int = -1) -> str:
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            return file.read(size).lstrip("\ufeff").rstrip("\0\x1a")

    def __iter__(self) -> Iterator[str]:
        count = 0
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            while text := file.read(2 * MAX_LINE) + file.readline(MAX_LINE + 1):
                if _LIST_OF_TIMES.match(text, text.rfind("\n") + 1):
                    text += file.readline()
                text = _COLOUR.sub("", text) if "\x1b" in text else text
                lines = text.replace("\0", "").replace("\ufeff", "").replace("\x1a", "").removesuffix("\n").split("\n")
                for number, line in enumerate(lines, count + 1) if max(map(len, lines)) > MAX_LINE else ():
                    if len(line) > MAX_LINE and not _LIST_OF_TIMES.match(line):
                        raise InputError(f"line {number} is longer than {MAX_LINE} characters; give each probe a line.")
                count += len(lines)
                yield from lines
