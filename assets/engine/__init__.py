"""What turns a declaration into a Dagster asset, a step in the lake, or a result in memory."""
