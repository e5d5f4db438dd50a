"""Online planners: a rule to explore and a rule to decide, over shared parts."""
