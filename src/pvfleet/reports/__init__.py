"""HTML, PDF and workbooks, drawn from stored results alone."""
