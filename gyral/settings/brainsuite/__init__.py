"""Translating the BrainSuite BIDS App's spec files (23a and 21a) into our options and models."""
