"""Moves bytes between ranks: the store where they meet, the links, and shared memory."""
