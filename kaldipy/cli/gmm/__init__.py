"""Gaussian mixture models and decision trees."""
