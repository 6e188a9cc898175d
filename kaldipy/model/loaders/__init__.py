"""One loader, and one `Model` class, for each kind of model."""
