"""Results as people see them: HTML reports, figures, and the brief pages of a notebook."""
