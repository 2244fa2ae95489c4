"""What elimination works on, exact or not: tables, their orders, and mini-buckets."""
