"""The policy interface, its adapters, and simulation."""
