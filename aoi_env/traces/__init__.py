"""Measured delays: reading them from files, and the law that they define."""
