"""Monte Carlo loss distributions."""
