"""What inference asks of an equation, for one experiment or for several."""
