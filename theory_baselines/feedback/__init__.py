"""Exact optima for an agent that watches one or two particles, by dynamic programming."""
