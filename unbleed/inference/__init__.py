"""Running chains and keeping what they draw, for a model of any family."""
