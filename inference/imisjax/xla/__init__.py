"""Compiling a program, plainly or tuned; and the guard that compares the numbers of the two."""
