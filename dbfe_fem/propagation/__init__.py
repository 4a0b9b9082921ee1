"""The prior pushed through the equation, to a tolerance."""
