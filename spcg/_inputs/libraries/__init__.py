"""One `Source` for each library, and the `choice` among them.

`pandas`, `polars` and `arrow` share `frame`. `stream` is whatever gives tables one after another.
"""
