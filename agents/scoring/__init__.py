"""Policies, their rollouts and their scores."""
