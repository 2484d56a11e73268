"""Rollouts of a linear Gaussian actor, which are all that a learner sees of the plant."""
