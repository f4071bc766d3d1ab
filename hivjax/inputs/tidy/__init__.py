"""Our own layout of table: its columns, each row's date and units, and which rows are fitted."""
