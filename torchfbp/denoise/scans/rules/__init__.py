"""Rules that keep what the networks would erase. They use no learned weights."""
