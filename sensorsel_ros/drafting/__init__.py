"""Draft a first scenario from a recording, for `sensorsel init`, and list what was guessed."""
