"""Zips of earlier releases name this module. The code is in `agents.sb3.ppo`."""

from agents.sb3.ppo import SetPolicy, SpacingPolicy  # noqa: F401
