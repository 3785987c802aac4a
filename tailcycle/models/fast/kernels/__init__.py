"""Compiled likelihoods, each with its gradient. The tests hold each against a plain twin."""
