"""The `sensorsel` command, a module per verb."""
