"""What a solve prints and writes."""
