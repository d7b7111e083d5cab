"""The `torchrisk` command."""
