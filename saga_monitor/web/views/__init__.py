"""The dashboard's pages, by feature."""
