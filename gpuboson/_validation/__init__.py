"""Judges a device's events against exact samples. docs/validation.md has the method."""
