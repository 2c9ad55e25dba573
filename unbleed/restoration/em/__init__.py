"""Stage 3: variational EM for the labels, the marks and the ghosts' parameters."""
