"""Values and strings stored without loss."""
