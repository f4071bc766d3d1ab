"""A study's edits of its PJNZ: rows that it adds, sites and surveys that it switches off, and other numbers on ART."""
