"""Jobs written after the design of `auto` was frozen, without regard to its scores."""
