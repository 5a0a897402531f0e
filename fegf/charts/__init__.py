"""A flow as one step sees it. Schemes are written against these classes."""
