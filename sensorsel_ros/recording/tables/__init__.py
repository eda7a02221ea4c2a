"""Read tables (CSV, workbooks, JSON, serial logs): find their layout, times, readings and truth."""
