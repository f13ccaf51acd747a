"""Backpropagation through the simulator."""
