"""Guesses a source's settings from an export. Whatever is not sure is for a person to confirm."""
