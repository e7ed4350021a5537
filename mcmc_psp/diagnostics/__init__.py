"""Evidence of what reduced draws kept, and of how many are enough."""
