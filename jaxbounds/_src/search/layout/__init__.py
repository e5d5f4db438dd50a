"""The model as the search reads it: its rows, its tails, and the sets of states a step keeps."""
