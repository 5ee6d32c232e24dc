"""One small dock widget per method."""
