"""The default solver: three methods under one controller. See docs/auto.md."""
