"""The exact optimum: the optimality equation on a grid, ever finer grids, budgets, and the solution as a policy."""
