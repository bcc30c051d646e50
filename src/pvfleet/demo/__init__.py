"""A plant simulator with known truth."""
