"""Findings: the faults in a plant's data, each with its days and a message for the user."""
