"""One file or folder for each agent, and what they share."""
