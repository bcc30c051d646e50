"""Validation: each sensor's readings are flagged, and the valid ones are combined into channels."""
