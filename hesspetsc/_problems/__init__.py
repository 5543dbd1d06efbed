"""Providers of linearisations: any JAX model, and the ice model."""
