"""Finding the kinks in users' code, so that each can get dual variables."""
