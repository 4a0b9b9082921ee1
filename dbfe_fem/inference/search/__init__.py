"""The search of the prior for the peaks of the posterior, and their weights."""
