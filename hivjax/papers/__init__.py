"""The published analyses that `hivjax reproduce` makes again. Each module has `reproduce(folder, progress, options)`."""
