"""An input's arrays before they are stored: their targets, their tiles, and what they hold."""
