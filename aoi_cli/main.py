"""The start of the `aoi` command, and its exit codes."""

import atexit
import gc
import io
import sys

from aoi_cli.arguments import app
from aoi_cli.terminal import note


def main() -> None:
    """Exits with 2 on bad input, with 1 if the work failed, and with 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A narrow code page must not turn a name into a crash.
    # The libraries make a million lasting objects. Searching them for garbage would add a fifth to short commands.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app()
    except Exception as error:
        from aoi_env import InputError, NotConverged
        from aoi_env.base.files import NO_ROOM

        if not isinstance(error, InputError | OSError | NotConverged | MemoryError):
            raise
        if isinstance(error, OSError) and error.strerror:
            note(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error.strerror}")
        else:
            note(f"error: out of memory. {error}" if isinstance(error, MemoryError) else f"error: {error}")
        failed = isinstance(error, NotConverged | MemoryError) or getattr(error, "errno", None) in NO_ROOM
        sys.exit(1 if failed else 2)
