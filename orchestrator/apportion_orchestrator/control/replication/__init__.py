"""All that only three orchestrators need."""
