"""The published analyses that `hivjax reproduce` makes again. Each has a `report.reproduce`."""
