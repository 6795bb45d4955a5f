"""Zips and pickles of earlier releases name this module. The code is in `building_blocks.py`."""

from agents.sb3.building_blocks import RouteSkipConnection, WithNewest  # noqa: F401
