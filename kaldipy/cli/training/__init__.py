"""Whole training stages."""
