"""Errors, limits, the cache, the compiler, threads and people's text files. No physics."""
