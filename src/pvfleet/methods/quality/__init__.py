"""Validation of readings, and channels from sensors."""
