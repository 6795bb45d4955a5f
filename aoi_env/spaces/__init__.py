"""The action and observation modes, and the task that joins them to a scenario."""
