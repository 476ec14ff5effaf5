"""The writers: text, tables, figures, reports and matched data, all from the records."""
