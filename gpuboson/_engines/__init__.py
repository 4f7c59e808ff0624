"""The engines, which carry a plan out, and the choice among them."""
