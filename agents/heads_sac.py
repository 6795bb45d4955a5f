"""Zips of earlier releases name this module. The code is in `agents.sb3.sac_spacing`."""

from agents.sb3.sac_spacing import SpacingSACPolicy  # noqa: F401
