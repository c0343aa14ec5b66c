"""The JSON that the API and the exports give out. Each shape is declared here once, with the code that fills it."""
