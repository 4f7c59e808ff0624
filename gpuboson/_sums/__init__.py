"""The mathematics of each way to sum, and the plan that picks one and knows its cost."""
