"""What a network is: its routes and costs, the built-ins, loading, and the time scale."""
