"""The hidden regimes: their likelihoods, their names, and their outlook."""
