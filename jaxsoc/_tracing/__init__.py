"""Control flow and tracing that behave under `vmap`, `shard_map` and `grad`."""
