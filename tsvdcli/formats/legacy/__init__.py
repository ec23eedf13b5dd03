"""What only archives of format 1 need."""
