"""Configs: their schema, profiles and limits, and compiling one to kernels."""
