"""Running a user's Python file, and only with that user's consent."""
