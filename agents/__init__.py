"""Learners, their settings, saved runs and evaluation."""
