"""The six numerical examples of Shen and Varshney's paper."""
