"""The compiled part of the envs: sampling, the transition, the step and the estimates."""
