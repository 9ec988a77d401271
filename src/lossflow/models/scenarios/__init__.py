"""The mathematics of stresses and comparisons: shocks, conditioning, and splitting a change."""
