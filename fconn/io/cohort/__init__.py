"""Participants, conditions on them, and runs into curves."""
