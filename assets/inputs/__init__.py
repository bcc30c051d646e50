"""Assets that read and validate a plant's files."""
