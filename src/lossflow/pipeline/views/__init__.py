"""What each page shows, as typed objects made from the store alone. The templates only lay them out."""
