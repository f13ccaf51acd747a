"""Simple protocols, the best known ones, and those that ship with the package."""
