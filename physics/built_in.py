"""The names of the files in systems/. Kept apart, so that registering them loads nothing."""

BUILT_IN = (
    "Ring",
    "F1Motor",
    "F1Synthesis",
    "Gyrator",
    "Vortex",
    "ActiveBrownian",
    "ActiveOU",
    "MovingTrap",
    "StiffeningTrap",
    "RingTransition",
)
