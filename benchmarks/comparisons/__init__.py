"""The cases of peers.py and devices.py, by job, each with the ways in which a peer can do it."""
