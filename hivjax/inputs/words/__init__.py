"""What the words of a title, a heading or a file's name state: a country, a scale, a sex or an indicator."""
