"""Threads, BLAS limits, memory limits and progress."""
