"""Lower bounds on the cost of every policy. docs/many-routes.md and docs/replay.md prove them."""
