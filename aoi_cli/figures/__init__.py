"""The pictures that several commands draw."""
