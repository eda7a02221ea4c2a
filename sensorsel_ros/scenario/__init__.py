"""The scenario file: how it is read and checked, a module per section."""
