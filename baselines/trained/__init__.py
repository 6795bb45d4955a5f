"""Trained MLPs as policies, and those that ship with the package. None of this needs torch."""
