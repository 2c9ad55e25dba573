"""Fitting the linear model to registered mixtures: inputs, engines and the result."""
