"""Zips of earlier releases name this module. The code is in `agents.sb3.sac_box`."""

from agents.sb3.sac_box import BoxSACPolicy  # noqa: F401
