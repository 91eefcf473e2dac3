"""What stands behind `compiled`: an ordinary class, compiled as written.

`source` finds all that an agent's hooks can reach, and digests it for the cache. `fields` lays its
attributes out in a block of memory, whose address is what compiled code knows as ``self``.
`rewrite` and `lowering` teach Numba about that ``self``, `guards` adds checks and `extras` more of
NumPy. `program` compiles, and `frame` keeps one agent's block in step with its attributes.
"""
