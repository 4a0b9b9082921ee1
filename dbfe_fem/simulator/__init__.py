"""The time scheme, Newton's method, step control, runs alone and in blocks, and adjoints."""
