"""The compiled likelihoods of a ledger."""
