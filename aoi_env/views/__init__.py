"""Sample paths, as pictures and as text."""
