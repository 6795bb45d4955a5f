"""Tuning the threshold rule, and the two rules that it contains, by simulation in the dynamics in which they will run.

A *candidate* is the logarithm of a rule's table of numbers, with its times in time scales. A number that is 0 or
infinite switches its clause off, and no step of the search moves it. So the rules differ only in their `starts`.
`search` improves those, on the costs that `trials` measures, and `simplifying` drops the clauses that are not needed.
"""
