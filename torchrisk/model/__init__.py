"""Agents, games and their evaluation. Nothing here knows how anyone learns."""
