"""The selection problem: how it is built, what a schedule costs, and which ones are feasible."""
