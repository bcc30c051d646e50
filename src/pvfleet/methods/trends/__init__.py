"""Degradation, soiling, losses and capacity over the years."""
