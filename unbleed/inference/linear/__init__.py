"""The linear model as a family, its mean field, and where its chains start."""
