"""Learning, solving and theory. Nothing here knows of files, TensorBoard or the terminal."""
