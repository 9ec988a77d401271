"""Templates, charts and exports. Each takes figures and returns bytes or text; none reads the store."""
