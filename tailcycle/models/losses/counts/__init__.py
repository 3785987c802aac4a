"""The number of losses: the interface of a law, the laws, the equation, and the mix of cells."""
