"""Decides how weights and payloads travel, and who is worth their journey, from measured links."""
