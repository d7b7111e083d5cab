"""The sets that actions live in."""
