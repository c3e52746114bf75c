"""The echo canceller. `block_processor` takes a block through all of it."""
