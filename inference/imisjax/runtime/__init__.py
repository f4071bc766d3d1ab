"""Running a long job: on many draws at once, with checkpoints, and with word of its progress."""
