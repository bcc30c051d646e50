"""Sensors of different kinds as checks on each other."""
