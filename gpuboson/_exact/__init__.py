"""What can be computed exactly, without sampling: probabilities, whole laws and moments."""
