"""The published analyses that `hivjax reproduce` makes again. Each has `reproduce(folder, progress, options)`."""
