"""Kaldi's pitch tracker, and the features that are made of its track."""
