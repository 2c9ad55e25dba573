"""Fitting the linear model to registered mixtures: inputs, the driver and its files."""
