"""Families of unknown networks: their scores, and the baselines that are not told the laws."""
