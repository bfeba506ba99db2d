"""A cluster under client churn for a long time."""
