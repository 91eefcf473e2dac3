"""Optimal values and policy values of a known MDP."""
