"""Walls as particles of their own, and their contact with the volumes beside them."""
