"""Who ranges to whom: the slots of one radio channel, shared out among labelled targets."""
