"""Gymnasium environments, single and batched, and their rendering."""
