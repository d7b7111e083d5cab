"""What a user writes against: agents, their rivals, the game, and the loss wrapper."""
