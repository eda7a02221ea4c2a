"""Selection methods and a lower bound for several targets that share one schedule."""
