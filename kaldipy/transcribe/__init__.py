"""Recognition of whole recordings."""
