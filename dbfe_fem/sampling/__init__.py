"""Samplers and mixtures. They see a log density, and nothing else."""
