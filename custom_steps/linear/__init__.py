"""How the linear model is fitted: by mean field, or by Gibbs steps."""
