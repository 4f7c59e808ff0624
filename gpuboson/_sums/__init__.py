"""The methods that compute permanents and minors, and the plans that choose among them by cost."""
