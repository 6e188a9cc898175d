"""Kaldi's neural models: the folders that hold them, and their speakers and streams."""
