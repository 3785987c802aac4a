"""The compiled likelihoods of the cross-section."""
