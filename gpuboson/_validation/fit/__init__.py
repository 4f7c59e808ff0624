"""Fits a device to events, by matching them with its exact samples. See docs/validation.md."""
