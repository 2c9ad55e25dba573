"""The paper's model and its variants: sources behind Potts labels, linearly mixed."""
