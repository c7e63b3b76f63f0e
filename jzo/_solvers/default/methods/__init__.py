"""The methods of the default solver. `protocol.py` says what they have in common."""
