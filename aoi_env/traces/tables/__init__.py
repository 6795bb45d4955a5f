"""Tables, from whatever file: their dialect, their columns, and what their rows mean."""
