"""Any supported file as a table of cells under named columns."""
