"""Subspace Gaussian mixture models."""
