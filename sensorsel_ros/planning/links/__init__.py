"""Plan who ranges to whom: share out the slots of one radio channel among labelled targets."""
