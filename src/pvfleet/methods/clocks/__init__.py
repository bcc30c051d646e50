"""Errors of the loggers' clocks: how large they are and when, and the records with them taken out."""
