"""The selection methods, one module each. Each has `solve(problem, options) -> Solution`."""
