"""A researcher's own model: from its differential equations to all that hivjax asks of a model."""
