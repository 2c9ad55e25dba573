"""Steps and a mean field for backgrounds, correlated channels, heavy tails and edges."""
