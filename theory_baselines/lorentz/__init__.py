"""Curves, their action, the force law and the counterdiabatic term."""
