"""The size of a loss: the interface of a law, the laws, and the equation of sizes."""
