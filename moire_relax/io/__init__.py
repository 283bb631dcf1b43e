"""Files without physics: safe writing, text, tables, archives and units."""
