"""Any PyMC model with Potts labels, read off its graph."""
