"""Templates, charts and exports. Each takes a stored document and returns bytes or text."""
