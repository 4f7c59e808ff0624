"""The second step of reading events: working out what their table means."""
