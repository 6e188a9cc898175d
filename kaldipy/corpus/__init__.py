"""Folders of recordings and transcripts."""
