"""Read and check the scenario file, and the files that it names. Each section has a module."""
