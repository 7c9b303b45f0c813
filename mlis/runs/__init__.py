"""The one door through which methods run the model, and what a run leaves behind."""
