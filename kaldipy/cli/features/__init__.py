"""Front ends and features."""
