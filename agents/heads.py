"""Zips of earlier releases name this module. The code is in `agents.sb3.layers`."""

from agents.sb3.layers import WithNewest

__all__ = ["WithNewest"]
