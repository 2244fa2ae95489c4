"""Variable elimination, exact or in mini-buckets, and the search for its order."""
