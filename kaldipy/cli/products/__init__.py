"""One command for each job."""
