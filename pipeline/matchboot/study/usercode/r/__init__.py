"""Users' functions in R. Each of their files is loaded into an R process of its own.

Callers use ``functions``. It uses ``loaded_files`` to find a file's process, ``process`` to talk
to it, and ``results`` and ``samples`` to read what comes back. On R's side, ``server.R`` answers.

With a process of its own, a file has the global environment to itself, and a crash of R ends
nothing else. Python and R talk over a socket on 127.0.0.1, in R's own serialisation, so R needs no
package and nothing that it prints can corrupt a message. rpy2 is not used, because it needs a
compiler and would take Python down when R crashes.
"""
