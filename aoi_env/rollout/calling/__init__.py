"""How to call an agent or a policy, and how to find the AoI envs under the wrappers through which it acts."""
