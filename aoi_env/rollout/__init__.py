"""Above the envs: the policy interface, running policies and agents, and counting what they cost."""
