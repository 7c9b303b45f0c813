"""The record of a study's model runs, from which it is resumed, extended and exported."""
