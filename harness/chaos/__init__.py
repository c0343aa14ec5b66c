"""Kills processes and servers under load, and checks that nothing was lost, counted twice or sent twice."""
