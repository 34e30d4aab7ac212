"""Continuous time: the transition that a rate and a noise density imply over a step of any length."""
