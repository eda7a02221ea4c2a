"""Lower bounds on the cost of every feasible schedule, from convex and linear relaxations.

Shapes are given in N steps, L sensors, m values of a reading, n states, and r signals that the
sensors share, such as a jammer's.
"""
