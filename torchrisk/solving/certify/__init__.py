"""What is proved of an answer. Nothing here imports from the search in `ipm/`."""
