"""Text, workbooks and JSON as tables of cells."""
