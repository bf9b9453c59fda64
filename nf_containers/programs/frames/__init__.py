"""Carries tagged frames into a program that knows no tags, and out again."""
