"""The library's loop and its work on recordings, in seconds, ids and arrays.

These modules hold no estimation or planning. They check a caller's arguments, call what the nodes
and the verbs call, and return plain values.
"""
