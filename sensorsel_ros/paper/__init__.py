"""Reproduce the six numerical examples of Shen and Varshney's paper, as figures and tables."""
