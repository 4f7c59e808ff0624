"""The second step of reading events: what their table means."""
