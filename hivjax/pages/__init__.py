"""How a page and a figure are drawn. It knows no kind of result."""
