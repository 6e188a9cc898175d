"""Julius, and HTK's and Julius's models."""
