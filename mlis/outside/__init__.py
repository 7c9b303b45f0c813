"""Running a model somewhere else: in a program, a worker process or a cluster. Nothing here imports torch."""
