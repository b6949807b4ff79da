"""Tables in text, JSON, archives and workbooks, and what their columns mean."""
