"""The paper's method: the three equations, their step, the expansion, and the gPC baseline."""
