"""Turn files other than CSV into rows of cells: JSON, workbooks and devices' serial logs."""
