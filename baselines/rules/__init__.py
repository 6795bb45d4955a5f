"""The simple rules, each tuned to a scenario. `named` finds them by name."""
