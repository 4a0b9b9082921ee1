"""The likelihood of the readings given a prediction, with measurement noise and model discrepancy."""
