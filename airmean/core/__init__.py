"""The maths, free of files, sockets and clocks."""
