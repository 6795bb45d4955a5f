"""Zips of earlier releases name this module. The code is in `agents.sb3.buffer`."""

from agents.sb3.buffer import CenteringBuffer  # noqa: F401
