"""The JSON API under `/api/v1`.

Each module has the routes of one feature, and the schemas of their input. A handler returns the schema from
`web.schemas` that its route declares, and its docstring is published in `openapi.json`. `routes` joins the modules.
"""
