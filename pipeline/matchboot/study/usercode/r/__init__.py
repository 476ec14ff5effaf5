"""Users' functions in R. Each of their files is loaded into an R process of its own.

``functions`` is the way in. It uses ``loaded_files`` to find a file's process, ``process`` to talk
to it, and ``results`` and ``samples`` to read what comes back. On R's side, ``server.R`` answers.
"""
