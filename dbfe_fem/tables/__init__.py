"""Tables as loggers and spreadsheets write them: text, headers, numbers and stamps."""
