"""The types that all the mathematics shares: books, parameters, options and results."""
