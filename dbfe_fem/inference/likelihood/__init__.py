"""The density of the readings about a prediction: their noise, and the discrepancy of the model."""
