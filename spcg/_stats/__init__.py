"""Covariance, summary and predict."""
