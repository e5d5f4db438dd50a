"""What a given controller earns and risks, over pairs of a node and a state."""
