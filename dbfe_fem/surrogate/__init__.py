"""Stand-ins for the simulator, as arrays alone."""
