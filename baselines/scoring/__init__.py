"""How far a policy or an agent is from the optimum. docs/development.md follows one score through these modules."""
