"""All that is compiled: sampling, the transition and the step."""
