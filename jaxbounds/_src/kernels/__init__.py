"""Pure array programs. They know no tree manager, planner or domain."""
