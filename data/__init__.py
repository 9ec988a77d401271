"""The demo's synthetic bank, and its generator."""
