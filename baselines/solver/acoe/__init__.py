"""Policy iteration on the integral average-cost optimality equation (ACOE).

The problem is a semi-Markov decision process (SMDP) under the average-reward criterion, with costs in the place of
rewards: steps differ in length, and the aim is the least total cost over total time.

With x = (age, busy, service ages), a wait τ and a set of routes a that costs K(a) to send on,

    h(x) = min over τ, a of   (age − ρ)·A(τ) + J(τ) + C(τ) + S(τ)·[K(a) + h(x after τ and the send)]

where S(t) is the probability that nothing arrives within t, A and J are the integrals of S(t) and t·S(t), and C is
the expected h after a delivery before τ. ρ is the cost rate, and h the relative value (the bias). With a
penalty p, age·A + J becomes the integral of S(t)·p(age + t), which `ageing` sums along the line for each age.

Decisions are only made just after an event, when some route is idle or has service age 0. Only those states are
stored, which saves one dimension. A `layout` is one such pattern of service ages on the grid. Along the `line` that
starts at a layout, S, A, J and C do not depend on the age, so one pass along it serves every age. A `mask` is a set
of routes, with bit i for route i. `scale` is the scenario's time scale, and h is of the order of that times
its cost scale.

A route with a memory is a Markov-modulated channel whose state is hidden, so the SMDP is partially observable. The
state then also has a `belief` for that route, which `beliefs` defines and updates. The equation holds unchanged, and a
layout also has a node of each belief.

With a `battery`, the state also has a charge, and a recharge can change the wait that is under way. That module gives
the equation for this case.

`grid` places the nodes by `measures`, and `problem` tabulates a scenario on them. `iteration` alternates `evaluation`,
of the Markov `chain` of a policy, with `improvement`. `lookahead` then acts in states between the nodes.
"""
