"""Cheap stand-ins for the score. They shape proposals, and never decide a counted sample."""
