"""What a command is given and gives back, and batches of such jobs."""
