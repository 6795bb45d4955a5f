"""A cost with its interval, from the simulator or from a user's env; or the reason why a run cannot give one."""
