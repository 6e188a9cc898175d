"""Acoustic systems as decoding sees them: one module for each kind of model and adaptation."""
