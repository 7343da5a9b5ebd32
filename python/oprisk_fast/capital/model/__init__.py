"""The model: cells, their insurance and their dependence."""
