"""One declaration for each analysis: thin wiring between stored tables and the methods."""
