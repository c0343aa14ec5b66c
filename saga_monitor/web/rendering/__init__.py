"""Building blocks of responses: links, badges, charts, records as HTML, and downloads."""
