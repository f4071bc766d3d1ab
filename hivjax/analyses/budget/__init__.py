"""Share a budget among programmes so as to do best over a whole posterior."""
