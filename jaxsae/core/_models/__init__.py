"""Unit-level and area-level mixed models."""
