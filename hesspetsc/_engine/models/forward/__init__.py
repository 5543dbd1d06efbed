"""The forward solve of every kind of model: `driver` runs BFGS or Newton's method."""
