"""The `aoi` command, its plots and its report."""
