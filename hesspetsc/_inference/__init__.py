"""The prior, the most probable control, and the Laplace posterior, for any problem."""
