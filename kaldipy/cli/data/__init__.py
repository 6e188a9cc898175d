"""Data folders, tables and audio."""
