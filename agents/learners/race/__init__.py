"""Find a protocol to start from by racing short trials, and teach it to a network."""
