"""A position, and the questions asked of it. Nothing here touches the store."""
