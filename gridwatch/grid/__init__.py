"""A configured grid: its assets, limits and planned outages, and the steps that they make."""
