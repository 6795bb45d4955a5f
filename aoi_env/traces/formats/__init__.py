"""One small reader for each format. `aoi_env.traces.reader` chooses among them."""
