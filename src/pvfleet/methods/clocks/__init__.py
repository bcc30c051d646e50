"""Clocks that are wrong: how far and when, and the records with that put right."""
