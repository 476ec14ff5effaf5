load_table = locate = None
