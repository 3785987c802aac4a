"""The terms that models share: pooled paths, the hidden chain, linear predictors."""
