"""Rollouts have two jobs. `calling` gets an agent or a policy to act, and `measuring` finds what that costs."""
