"""One module per method. Each has `solve(problem, options) -> Solution`."""
