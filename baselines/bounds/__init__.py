"""A lower bound on the cost of every policy, for any number of routes. docs/many-routes.md proves it."""
