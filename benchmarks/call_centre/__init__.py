"""The cheapest whole staff who answer 95% of calls in time."""
