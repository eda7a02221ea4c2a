"""Files that are no CSV, as rows of cells. Each format has a module."""
