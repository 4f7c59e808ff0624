"""The gradients: one rule for each differentiable function, and the table that lists them."""
