"""The simulated demo fleet's plant files."""
