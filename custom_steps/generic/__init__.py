"""How any other model with Potts labels is sampled."""
