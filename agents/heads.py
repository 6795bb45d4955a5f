"""Zips of earlier releases name this module. The code is in `agents.sb3.building_blocks`."""

from agents.sb3.building_blocks import WithNewest  # noqa: F401
