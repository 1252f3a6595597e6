"""What is known of future injections: timelines, configured ranges and learned errors."""
