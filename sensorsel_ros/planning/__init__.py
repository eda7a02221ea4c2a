"""One problem in, one schedule out."""
