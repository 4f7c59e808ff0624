"""The cases of the scripts that time peers, each with the ways in which a peer can do it."""
