"""Labelled results: their schema, their files, and the scores taken from them."""
