"""Fits a device to events, by its whole law or by its exact samples. See docs/validation.md."""
