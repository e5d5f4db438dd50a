"""Everything that only proposes. A mistake here can slow a run, but cannot make a bound wrong."""
