"""The planner, a model-based learner by certainty equivalence: it estimates the delay laws, and solves the estimate."""
