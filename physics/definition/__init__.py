"""What a system file may say, and the equations that follow from it."""
